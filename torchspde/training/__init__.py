"""Lightning modules, and logging to TensorBoard."""
