"""CuPy's CSR matrix: made from arrays on the device, and multiplied by dense ones."""

from scipy import sparse

from tests.residency.simulator import arrays


class csr_matrix:
    def __init__(self, *args):
        (self.data, *self.structure), self.shape = args
        self.structure[1][:1].get()  # CuPy reads the ends of the pointers back to check them

    def __matmul__(self, other):
        def multiply(data, indices, pointers, dense):
            return sparse.csr_array((data, indices, pointers), self.shape) @ dense

        return arrays.call("matmul", multiply, self.data, *self.structure, other)
