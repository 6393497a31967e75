"""Pure JAX that knows nothing of MRI: conjugate gradients, voxel blocks, subspaces, loops and batches."""
