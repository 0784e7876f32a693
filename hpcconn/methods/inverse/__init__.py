"""From sensors to sources: beamformers, minimum norm, and models of uncoupled sources."""
