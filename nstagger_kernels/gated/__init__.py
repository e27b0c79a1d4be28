"""A whole block with its MLP, as neuraloperator has it by default."""
