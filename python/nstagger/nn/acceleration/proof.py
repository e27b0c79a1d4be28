"""Recipes for neuraloperator's modules, and the evidence that one needs before it is used."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from nstagger_kernels.layout import contiguous, taken_over
from nstagger_kernels.parts import widened

from ..probing import difference, probe, probing
from .replacement import Recipe, install

Probes = Generator[tuple[Any, ...], None, None]
# One unit on the other side of ReLU's kink moves a gradient far more than rounding does.
_GRADIENT_TOLERANCE = 1e-2


class Proven(Recipe):
    """
    Attributes:
        holdings: The names of all parameters, buffers and children that it accounts for.
    """

    holdings: ClassVar[frozenset[str]]

    def probes(self, module: Any) -> Probes:
        """Arguments of ``forward`` that tell this recipe from the others."""
        raise NotImplementedError

    def compute(self, module: Any, *arguments: Any, **named: Any) -> Tensor | None:
        """In any layout. None leaves this call to the module's own code."""
        raise NotImplementedError

    def entering(self, x: Tensor) -> Tensor:
        return taken_over(x)

    def run(self, module: Any, /, *arguments: Any, **named: Any) -> Any:
        if not arguments and "x" in named:
            arguments = (named.pop("x"),)
        if not arguments or not isinstance(arguments[0], Tensor):
            return NotImplemented
        y = self.compute(module, self.entering(arguments[0]), *arguments[1:], **named)
        return NotImplemented if y is None else contiguous(y)


def is_theirs(module: nn.Module) -> bool:
    """Whether all the code that it runs is neuraloperator's. No probe could vouch for a user's."""
    kinds = type(module).__mro__
    theirs = [kind for kind in kinds if kind.__module__.partition(".")[0] == "neuralop"]
    if not theirs:
        return False
    methods = {
        n
        for kind in theirs
        for n, v in vars(kind).items()
        if callable(v) or isinstance(v, property)
    }
    methods -= {"__init__", "state_dict", "load_state_dict"}
    others = [*map(vars, kinds[: kinds.index(theirs[0])]), vars(module)]
    return not any(methods & set(each) for each in others)


def prove(module: nn.Module, recipes: Sequence[Proven]) -> str | None:
    """Install the first recipe that agrees with the module on all its probes, or say why not."""
    held = [*module._parameters.items(), *module._buffers.items(), *module._modules.items()]
    if strangers := [n for n, v in held if v is not None and n not in recipes[0].holdings]:
        return f"no recipe accounts for its {strangers[0]}"
    with probing(module, without_hooks=True), _with_random_parameters(module) as parameters:
        proven = next((each for each in recipes if _agrees(module, each, parameters)), None)
    if proven is None:
        return "no kernel agrees with it"
    install(module, proven)
    return None


@contextlib.contextmanager
def _with_random_parameters(module: nn.Module) -> Iterator[list[Tensor]]:
    """Of their present size, since a zero or a one could hide a term."""
    slots = [
        (m._parameters, n, p)
        for m in module.modules()
        for n, p in m._parameters.items()
        if p is not None
    ]
    generator, random = torch.Generator().manual_seed(0), {}
    with torch.inference_mode(False):
        try:
            for held, name, old in slots:
                if old not in random:
                    size = (
                        torch.linalg.vector_norm(old.detach()).item() / max(old.numel(), 1) ** 0.5
                    )
                    values = torch.randn(
                        old.shape, dtype=old.dtype, generator=generator, device="cpu"
                    )
                    random[old] = nn.Parameter(values.to(old.device) * (size if size > 0 else 0.1))
                held[name] = random[old]
            yield list(random.values())
        finally:
            for held, name, old in slots:
                held[name] = old


def _agrees(module: nn.Module, recipe: Proven, parameters: list[Tensor]) -> bool:
    """Outputs on every probe first, since most candidates fail there, and more cheaply."""
    try:
        with contextlib.closing(recipe.probes(module)) as probes, torch.no_grad():
            for arguments in probes:
                found = recipe.run(module, *arguments)
                if found is NotImplemented or difference(found, module.forward(*arguments)) > 1:
                    return False
        with contextlib.closing(recipe.probes(module)) as probes, torch.enable_grad():
            x, *rest = next(probes)
            found = recipe.run(module, x.requires_grad_(), *rest)
            return _same_gradients(found, module.forward(x, *rest), [x, *parameters])
    except Exception:  # it only looked like a layer that we know
        return False


def _same_gradients(found: Tensor, expected: Tensor, inputs: list[Tensor]) -> bool:
    cotangent = probe(expected, *expected.shape)
    ours, theirs = (
        widened(torch.autograd.grad(y, inputs, cotangent, materialize_grads=True))
        for y in (found, expected)
    )
    # A bias before a norm has a gradient of rounding errors alone.
    floor = 0.1 * max(gradient.norm() for gradient in theirs)
    tolerance = max(_GRADIENT_TOLERANCE, 16 * torch.finfo(expected.dtype).eps)
    pairs = zip(ours, theirs, strict=True)
    return all((a - b).norm() <= tolerance * (b.norm() + floor) for a, b in pairs)
