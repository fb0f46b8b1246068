"""CuPy's CSR matrix: made from arrays on the device, and multiplied by dense ones."""

from scipy import sparse

from tests.residency.simulator import arrays


class csr_matrix:
    def __init__(self, *args):
        self.parts, self.shape = args

    def __matmul__(self, other):
        def multiply(data, indices, pointers, dense):
            return sparse.csr_array((data, indices, pointers), self.shape) @ dense

        return arrays.call("matmul", multiply, *self.parts, other)
