"""Cross-spectra and wavelet power of trials."""
