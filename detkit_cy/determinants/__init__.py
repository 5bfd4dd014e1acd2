"""Log-determinants: check the input, then choose a kernel."""
