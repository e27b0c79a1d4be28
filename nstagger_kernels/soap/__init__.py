"""A step of the SOAP optimiser. It is not public."""
