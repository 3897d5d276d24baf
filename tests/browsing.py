"""What the dashboard's tests read from a page."""

import numpy as np


def wait_for_points(page, chart, count):
    page.wait_for_function(
        "([id, count]) => document.getElementById(id)?.data?.at(-1).y.length === count", arg=[chart, count]
    )


def pixels(page, picture, width, height):
    read = f"canvas => [...canvas.getContext('2d').getImageData(0, 0, {width}, {height}).data]"
    return np.reshape(page.get_by_role("img", name=picture).evaluate(read), (height, width, 4))


def greys(page, picture, width, height):
    return pixels(page, picture, width, height)[..., 0].ravel().tolist()
