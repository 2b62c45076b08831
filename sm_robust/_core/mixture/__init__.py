"""The Gaussian sum filter. docs/mixture.md has its equations."""
