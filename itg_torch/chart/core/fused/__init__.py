"""What the Triton kernels of all charts share: arithmetic, storage, launching and checking."""
