"""The kernels' one-lane build, which only the tests ask for."""
