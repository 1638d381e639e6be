"""The whole chart, the window and the beam as Triton kernels, over one recursion."""
