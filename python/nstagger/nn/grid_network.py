"""What U-Nets and LordNet share: checks of their sizes and their input."""

from typing import Any

from torch import Tensor, nn

from nstagger_kernels.shapes import check_field

from ..limits import require_count, require_memory


class GridNetwork(nn.Module):
    """
    Attributes:
        sizes: The constructor's arguments.
    """

    def __init__(self, axes: int, weight_count: int, **sizes: Any) -> None:
        super().__init__()
        require_count("the number of grid axes", axes, least=2, most=3)
        require_memory(4 * weight_count, "this model", "use fewer channels or layers")
        self.axes, self.sizes = axes, sizes

    def check_input(self, x: Tensor) -> None:
        check_field(x)
        if x.dim() != self.axes + 2 or x.shape[1] != self.sizes["in_channels"]:
            raise ValueError(
                f"the model takes (batch, {self.sizes['in_channels']}, *grid) with {self.axes} "
                f"grid axes; got shape {tuple(x.shape)}"
            )


def require_sizes(inputs: int, outputs: int, width: int, layers: int, most_layers: int) -> None:
    for name, value in (("in", inputs), ("out", outputs), ("hidden", width)):
        require_count(f"{name}_channels", value)
    require_count("n_layers", layers, most=most_layers)
