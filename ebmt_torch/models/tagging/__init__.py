"""The CRF, and linear models over sparse features."""
