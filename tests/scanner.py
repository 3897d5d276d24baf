"""A scanner's side of MRD, written with the `ismrmrd` package's own classes and serializer."""

import io
import socket

import ismrmrd
import numpy as np
from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer

from imaging import kspace, moving_disc, nudft, smooth_maps

PATIENT = """<subjectInformation>
<patientName>Placeholder^Name</patientName><patientID>ID-55501</patientID></subjectInformation>"""
SIDE = 32


def header(encoded=(SIDE, SIDE, 1), field=(300, 300), recon=(SIDE, SIDE), trajectory="cartesian", limits="", more=""):
    """Sizes are (x, y)."""

    def space(name, matrix, mm):
        sizes = "".join(f"<{axis}>{n}</{axis}>" for axis, n in zip("xyz", (*matrix, 1), strict=False))
        spans = "".join(f"<{axis}>{n}</{axis}>" for axis, n in zip("xyz", (*mm, 6), strict=True))
        return f"<{name}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{spans}</fieldOfView_mm></{name}>"

    return ismrmrd.xsd.CreateFromDocument(
        f"""<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{PATIENT}
        <experimentalConditions><H1resonanceFrequency_Hz>1</H1resonanceFrequency_Hz></experimentalConditions>
        <encoding>{space("encodedSpace", encoded, field)}{space("reconSpace", recon, (300, 300))}
        <encodingLimits>{limits}</encodingLimits><trajectory>{trajectory}</trajectory>{more}</encoding>
        </ismrmrdHeader>"""
    )


def limit(name, low, high, centre):
    return f"<{name}><minimum>{low}</minimum><maximum>{high}</maximum><center>{centre}</center></{name}>"


def acquisition(data, flags=(), trajectory=None, line=0, **fields):
    made = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, np.complex64), trajectory)
    made.center_sample, made.idx.kspace_encode_step_1 = data.shape[1] // 2, line
    for name, value in fields.items():
        setattr(made.idx if hasattr(made.idx, name) else made, name, value)
    for flag in flags:
        made.set_flag(flag)
    return made


def scene(coils=4, pad=(0, 0)):
    """Each coil's picture with `pad` more field of view on each side, and their root sum of squares without it."""
    down, across = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    views = smooth_maps(coils, (SIDE, SIDE)) * moving_disc(steps=1)[0] * np.exp(-((down**2 + across**2) ** 3) * 3)
    return np.pad(views, [(0, 0), *((n, n) for n in pad)]), np.linalg.norm(views, axis=0)


def lines_of(views, rows=None, last=(8,), **fields):
    whole, rows = kspace(views), range(views.shape[1]) if rows is None else rows
    return [acquisition(whole[:, row], last if row == rows[-1] else (), line=row, **fields) for row in rows]


def radial(views, count=52, delays=(0, 0, 0), oversampling=2):
    """Each spoke's (kx, ky) as planned, reaching ±1, and the samples where `delays` (x, y, cross) really put them."""
    half = oversampling * max(views.shape[1:]) // 2
    angles = np.pi * np.arange(count) / count
    directions = np.c_[np.cos(angles), np.sin(angles)]
    paths = directions[:, None] * np.arange(-half, half)[:, None] / half
    real = paths + (directions @ np.array(delays)[[[0, 2], [2, 1]]])[:, None] / half
    return paths, nudft(views, real[..., ::-1] * np.array(views.shape[1:]) / 2)


def spokes(reach, views=None, **options):
    paths, samples = radial(scene()[0] if views is None else views, **options)
    return [acquisition(samples[:, k], trajectory=np.float32(reach * path), line=k) for k, path in enumerate(paths)]


def serialized(*messages, config="", close=True):
    serializer = ProtocolSerializer(stream := io.BytesIO())
    for message in ConfigFile(config), *messages:
        serializer.serialize(message)
    if close:
        serializer.close()
    return stream.getvalue()


def exchange(port, data, hang_up=True):
    """Sends everything, and only then reads, as simple clients do. The reader raises unless a close message ends it."""
    with socket.create_connection(("127.0.0.1", port), 120) as connection, connection.makefile("rb") as replies:
        connection.sendall(data)
        if hang_up:
            connection.shutdown(socket.SHUT_WR)
        return list(ProtocolDeserializer(replies).deserialize())


def difference(image, truth):
    """Relative, up to one scale."""
    picture = np.abs(np.squeeze(image if isinstance(image, np.ndarray) else image.data))
    return np.linalg.norm(picture * np.vdot(picture, truth) / np.vdot(picture, picture) - truth) / np.linalg.norm(truth)
