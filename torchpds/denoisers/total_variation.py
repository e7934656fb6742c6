"""The total variation denoiser for images and volumes."""

from torch import Tensor

from .. import schemes
from .._support.checks import Scalar, floating, nonnegative, one_of
from .._support.tensors import broadcastable, in_float64, keeping_dtype, tensor, warn_if_ambiguous
from .._support.weights import Weight, WeightProperty, zero_from
from ..core.observers import Excerpt, observer_for
from ..core.problem import Problem
from ..core.schedule import Fractions
from ..kernels import backends
from ..layer import UnrolledPDS, iterations_to_run, unroll
from ..linear import Gradient
from ..linear.base import largest
from ..prox.chain import observed
from .base import Denoiser, built_iterations, weight_for
from .pictures import Pictures, on_kernel

# A node for each axis. With no fields or composites, the same fractions serve both.
_LINES = {2: schemes.sequential(2), 3: schemes.complete(3)}
_WATCHED = {2: (3, 96, 96), 3: (1, 16, 48, 48)}  # the most channels and pixels that `watch` sees


class TotalVariationDenoiser(Denoiser):
    """K iterations towards argminₓ ½Σ data_weight·(x − image)² + Σ weight·‖∇x‖.

    It takes images (batch, channels, height, width) and volumes (batch, channels, depth, height,
    width), and treats each channel on its own. ∇ takes forward differences, 0 at the far edges.

    Args:
        weight: a number, or a tensor that broadcasts to the images, such as one a pixel.
        iterations: K. Setting the attribute later stops early, or runs on with the last steps.
        isotropic: ‖∇x‖ is the Euclidean length at each pixel; otherwise the sum of magnitudes.
        per_iteration: learn steps for each iteration. With `resolvent="exact"` it always does.
        learn_weight: learn the weight, starting from the given value.
        gradient: as for `UnrolledPDS`. The kernels always recompute, as "checkpoint" does.
        resolvent: "split" is the paper's splitting. "exact" gives each node the exact prox along
            one axis, which needs far fewer iterations, and needs `isotropic=False`.
        backend: "auto", "torch", "numba" or "triton".
        balance: balance the steps for each channel as it runs. A heavy weight then needs far fewer
            iterations, but they run as those of `UnrolledPDS` do, and not on the denoiser's kernel.
    """

    resolvent, backend = "split", "auto"
    layer: UnrolledPDS

    def __init__(
        self,
        weight: Scalar = 0.1,
        iterations: int = 30,
        isotropic: bool = True,
        per_iteration: bool = False,
        learn_weight: bool = True,
        gradient: str = "unrolled",
        resolvent: str = "split",
        backend: str = "auto",
        balance: bool = False,
    ) -> None:
        super().__init__(iterations)
        self.strength, self.isotropic = Weight(weight, "weight", learn_weight), isotropic
        self.resolvent = one_of(resolvent, "resolvent", ("split", "exact"))
        self.backend = one_of(backend, "backend", backends.BACKENDS)
        if resolvent == "exact" and isotropic:
            raise ValueError(
                'resolvent="exact" solves along one axis at a time, which only the anisotropic '
                "penalty allows; pass isotropic=False."
            )
        if (resolvent, gradient) == ("split", "implicit") and backend in ("numba", "triton"):
            raise ValueError(f'backend="{backend}" has no implicit gradient; use backend="auto".')
        if balance:
            if resolvent == "exact" or backend in ("numba", "triton"):
                raise ValueError(
                    'balance=True needs resolvent="split", and backend "auto" or "torch".'
                )
            self.layer = UnrolledPDS(None, iterations, per_iteration, gradient, precondition=False)
            return
        scheme = _LINES[2] if resolvent == "exact" else schemes.single()
        self.layer = UnrolledPDS(
            scheme, iterations, per_iteration or resolvent == "exact", gradient
        )
        self.layer.start_from(self.starting_fractions(iterations))

    weight = WeightProperty("strength")

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        if self.resolvent == "split":
            return [Fractions(alpha=0.05, gamma=0.08)]
        # γ = 10·odds falls as 1/(1 + t), which beats any constant step, whatever K is.
        odds = [max(0.1 / (1 + t), 0.0015) for t in range(iterations)]
        return [Fractions(alpha=0.05, gamma=odd / (1 + odd), relaxation=0.895) for odd in odds]

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        options = {
            name: getattr(self.layer, name) for name in ("per_iteration", "gradient", "balance")
        }
        options |= {name: getattr(self, name) for name in ("isotropic", "resolvent", "backend")}
        weight = {"weight": self.strength.initial(), "learn_weight": self.strength.learn}
        return options | weight | built_iterations(self)

    def forward(
        self,
        image: Tensor,
        weight: Scalar | None = None,
        data_weight: Scalar | None = None,
        iterations: int | None = None,
    ) -> Tensor:
        """Denoise the images.

        Args:
            weight: a weight to use instead of the module's own.
            data_weight: how much each pixel counts. Under 0 it is missing, and may be NaN.
            iterations: how many to run instead of K.
        """
        image = floating(image, "image", user=self)
        return keeping_dtype(self._denoise, image, "image", weight, data_weight, iterations)

    def _denoise(
        self,
        image: Tensor,
        weight: Scalar | None,
        data_weight: Scalar | None,
        iterations: int | None,
    ) -> Tensor:
        iterations, backend = iterations_to_run(self.iterations, iterations), "torch"
        if (
            self.resolvent == "split"
            and self.layer.gradient != "implicit"
            and not self.layer.balance
        ):
            backend = backends.choose(self.backend, image, "images")
        pictures = _gather(image, weight_for(self.strength, weight, image, backend), data_weight)
        if self.resolvent == "exact":
            problem, scheme = pictures.lines(self.backend), _LINES[pictures.axes]
            progress, _ = unroll(pictures.start(), self.layer, problem, iterations, scheme=scheme)
            return progress.last.nodes[-1]
        if self.layer.balance:
            pictures = pictures.by_channel()
            problem = pictures.split(self.isotropic, self.backend != "torch")
            x = self.layer(problem, pictures.start(), iterations)
            return x.reshape(image.shape)
        if backend == "torch":
            x = self.layer(pictures.split(self.isotropic), pictures.start(), iterations)
            return x + zero_from(pictures.weight)  # which one iteration never reads
        norm = Gradient(pictures.axes).bound(image)
        if data_weight is None and isinstance(norm, float):
            steps = self.layer.unit_kernel_steps(image, iterations, norm, backend)
        else:
            bound = 1.0 if pictures.data_weight is None else largest(pictures.data_weight, image)
            lipschitz, norms = (in_float64(value, image).reshape(-1, 1) for value in (bound, norm))
            steps = self.layer.kernel_steps(image, iterations, lipschitz, norms)
        x = on_kernel(pictures, steps, self.isotropic, backend)

        def excerpted(excerpt: Excerpt) -> tuple[Problem, Tensor]:
            image, data_weight, weight, axes = pictures
            seen = None if data_weight is None else excerpt.of(data_weight)
            part = Pictures(excerpt.of(image), seen, excerpt.of(weight), axes)
            return part.split(self.isotropic, True), part.start()

        if (observer := observer_for(self.layer, iterations)) is not None:
            observer.finish_kernel(x, _WATCHED[pictures.axes], excerpted)
        return x

    def extra_repr(self) -> str:
        return f"isotropic={self.isotropic}, resolvent={self.resolvent!r}, backend={self.backend!r}"


def _gather(image: Tensor, weight: Scalar, data_weight: Scalar | None) -> Pictures:
    if image.ndim not in (4, 5):
        raise ValueError(
            "image must be (batch, channels, height, width) or (batch, channels, depth, height, "
            f"width), not {tuple(image.shape)}; add the missing axes with [None]."
        )

    def shaped(value: Scalar, name: str) -> Tensor:
        warn_if_ambiguous(value, name, image)
        value = tensor(broadcastable(value, name, image), image)
        return value.reshape([*[1] * (image.ndim - value.ndim), *value.shape])

    if data_weight is not None:
        data_weight = shaped(nonnegative(data_weight, "data_weight"), "data_weight")
        image = observed(image, data_weight)
    return Pictures(image, data_weight, shaped(weight, "weight"), image.ndim - 2)


backends.TRIALS["images"] = lambda signals, backend: backends.with_gradients(
    TotalVariationDenoiser(0.1, 3, backend=backend), signals.reshape(1, 2, 15, 20)
)
