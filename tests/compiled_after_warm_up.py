"""Run in a new process. Fails, naming them, if ordinary streams need kernels that the warm-up did not load."""

import sys

from imaging import filmed, moving_disc, scanned
from sparsestream import Tracker
from sparsestream._compiled import KERNELS
from sparsestream._filters.registry import BUILT_IN
from sparsestream._server.sessions.warm_up import compile_all
from sparsestream_clients._instruments.imagers import scanner
from support import field, walk


def signatures():
    return {(kernel.__name__, signature) for kernel in KERNELS for signature in kernel.signatures}


compile_all()
loaded = signatures()
for is_complex in False, True:
    for name, algorithm in BUILT_IN.items():
        if "dense" in algorithm.operators:
            walk(is_complex=is_complex, steps=3, s=12).estimates(name)
    walk(is_complex=is_complex, n=600, m=100, s=40, steps=3).estimates()
    field(is_complex=is_complex).estimates()
    filmed(moving_disc(steps=6) * (1j if is_complex else 1)).estimates()
    scanned(moving_disc(steps=6), coils=2, complex=is_complex).estimates()
walk(steps=40).estimates()
spokes = scanner(moving_disc(steps=2), coils=2, path="radial")
Tracker(spokes.signal, spokes.operator).step(**next(spokes.frames()))
sys.exit("\n".join(map(str, signatures() - loaded)) or 0)
