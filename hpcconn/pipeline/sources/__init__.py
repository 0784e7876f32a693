"""The filters that give the sources' signals, which several analyses of coupling share."""
