"""The kernels that the engine calls. Each does a bounded amount of work, and can be called again."""
