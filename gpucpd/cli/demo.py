"""`gpucpd demo`: a non-negative fit of a hyperspectral image that comes with TensorLy."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from gpucpd.api.default import cpd
from gpucpd.backend.extras import require
from gpucpd.cli import console
from gpucpd.cli.console import Exit
from gpucpd.cli.fit import summary
from gpucpd.io.limits import format_shape

_RANK = 16
_PICTURE = Path("gpucpd-demo.png")
_CREDIT = (
    "AVIRIS Indian Pines: Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0"
)


def run(options: Namespace) -> Exit:
    datasets = require("tensorly.datasets", extra="demo", purpose="the demo")
    require("matplotlib", extra="demo", purpose="the demo")
    from gpucpd.cli.demo_figure import draw

    scene = datasets.load_indian_pines()
    cube, wavelengths = np.asarray(scene.tensor), np.asarray(scene.ticks[1])
    began = time.perf_counter()
    result = cpd(cube, _RANK, nonneg=True, device="auto", progress=True)
    seconds = time.perf_counter() - began
    ratio = cube.size / (_RANK * sum(cube.shape))
    console.say_fields(
        {
            "data": _CREDIT,
            "tensor": f"{format_shape(cube.shape)}: rows, columns, spectral bands",
            "device": result._usage.device,
            **summary(result),
            "model size": f"1/{ratio:.0f} of the data",
            "time": f"{seconds:.2f} s",
        }
    )
    title = (
        f"A {format_shape(cube.shape)} hyperspectral image in {_RANK} non-negative components: "
        f"{ratio:.0f} times smaller, with an error of {result.rel_error:.1%}"
    )
    draw(cube, wavelengths, result, title, _CREDIT).savefig(_PICTURE, dpi=130)
    console.say(f"Saved a picture of the components as {_PICTURE}")
    return Exit.OK
