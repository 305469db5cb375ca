"""The orthonormal bases in which an operator's AᴴA can be diagonal."""

from dataclasses import dataclass

from gpucs.backend import Array, Shape, cast, copied, is_complex, namespace
from gpucs.primitives.transforms import dct, fourier, walsh


@dataclass(frozen=True)
class Basis:
    """The pixel basis, and the interface of the others. Transforms act on the last `dims` axes."""

    def forward(self, x: Array, dims: int, overwrite: bool = False) -> Array:
        return x if overwrite else copied(x)

    def inverse(self, c: Array, dims: int, overwrite: bool = False) -> Array:
        return self.forward(c, dims, overwrite)

    # A filter keeps a real image real, for which some bases need only half of the coefficients.

    def analyse(self, x: Array, overwrite: bool = False) -> Array:
        return self.forward(x, x.ndim, overwrite)

    def synthesise(self, c: Array, shape: Shape, real: bool) -> Array:
        """Undo `analyse`, overwriting c."""
        return self.inverse(c, c.ndim, True)

    def restrict(self, eigenvalues: Array, real: bool) -> Array:
        """Eigenvalues laid out as the coefficients of `analyse`."""
        return eigenvalues


class Cosine(Basis):
    def forward(self, x: Array, dims: int, overwrite: bool = False) -> Array:
        return dct.dct(x, dims, overwrite)

    def inverse(self, c: Array, dims: int, overwrite: bool = False) -> Array:
        return dct.idct(c, dims, overwrite)


class Walsh(Basis):
    def forward(self, x: Array, dims: int, overwrite: bool = False) -> Array:
        return walsh.walsh(x if overwrite else copied(x))


class Fourier(Basis):
    def forward(self, x: Array, dims: int, overwrite: bool = False) -> Array:
        return fourier.forward(x, dims, overwrite)

    def inverse(self, c: Array, dims: int, overwrite: bool = False) -> Array:
        return fourier.inverse(c, dims, overwrite)

    def analyse(self, x: Array, overwrite: bool = False) -> Array:
        return self.forward(x, x.ndim, overwrite) if is_complex(x) else fourier.real_forward(x)

    def synthesise(self, c: Array, shape: Shape, real: bool) -> Array:
        return fourier.real_inverse(c, shape) if real else self.inverse(c, c.ndim, True)

    def restrict(self, eigenvalues: Array, real: bool) -> Array:
        if not real:
            return eigenvalues
        # On real images, measuring a frequency measures its opposite too.
        xp, axes = namespace(eigenvalues), tuple(range(eigenvalues.ndim))
        mean = (eigenvalues + xp.roll(xp.flip(eigenvalues), 1, axis=axes)) / 2
        return cast(mean[..., : mean.shape[-1] // 2 + 1], mean.dtype)


PIXELS, COSINE, WALSH, FOURIER = Basis(), Cosine(), Walsh(), Fourier()
