"""The updates of autoregressive rows and of serial noise."""
