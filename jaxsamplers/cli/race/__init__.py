"""`jaxsamplers race`: several methods, and NUTS, on one model."""
