"""What a user does in napari, with checks on the way. It leaves screenshots in its folder."""

import sys
import time
import tomllib
import warnings
from pathlib import Path

import napari
import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

import gpudeconv as gd


def wait_until(condition):
    while not condition():
        QApplication.processEvents()
        time.sleep(0.02)


def click(title, wait=True):
    started = time.monotonic()
    QTest.mouseClick(widget.buttons[title], Qt.MouseButton.LeftButton)
    wait_until(lambda: not wait or widget.job is None)
    print(f"{title}: {time.monotonic() - started:.1f} s")
    return widget.verdict.toPlainText()


def screenshot(name):
    QApplication.processEvents()
    viewer.window.screenshot(f"{name}.png", flash=False)


path = sys.argv[1]
viewer = napari.Viewer()
viewer.window.resize(1380, 960)
_, widget = viewer.window.add_plugin_dock_widget("gpudeconv", "Restore")
assert "Open an image first" in click("Restore")

first, second = viewer.open(path, plugin="gpudeconv")
stack = gd.io.read(path)
np.testing.assert_allclose(second.scale, (1, *stack.voxel_size))
widget.layer.setCurrentIndex(1)
assert widget.form.modality.currentText() == stack.channels[1].modality
assert float(widget.form.fields["emission"].text()) == stack.channels[1].emission

widget.form.fields["na"].setText("high")
assert "Numerical aperture takes numbers" in click("Preview")
widget.form.fields["na"].setText("0,9")
widget.form.fields["emission"].setText("690")
viewer.dims.set_point(0, 2)
assert "Final misfit" in click("Preview")
assert viewer.layers[-1].data.shape[0] == 1
assert viewer.layers[-1].translate[0] == 2

click("Restore", wait=False)
wait_until(lambda: "Fitting" in widget.bar.format())
assert not widget.buttons["Restore"].isEnabled()
assert "Cancelled" in click("Cancel")
assert len(viewer.layers) == 3

widget.form.fields["upsample"].setText("2")
assert "Fitted optics" in click("Restore")
restored = viewer.layers[-1]
assert [layer.name for layer in viewer.layers] == [first.name, second.name, restored.name]
np.testing.assert_allclose(restored.extent.world, second.extent.world, atol=1e-6)
assert not widget.psf.pixmap().isNull()
screenshot("restored")

QFileDialog.getSaveFileName = lambda *_: ("saved.toml", "")
click("Save settings…")
saved = tomllib.loads(Path("saved.toml").read_text(encoding="utf-8"))
assert saved == {"format-version": 1, "na": 0.9, "emission": [690], "upsample": 2, "channels": [1]}
with warnings.catch_warnings(action="ignore"):
    again = gd.restore(path, config="saved.toml", progress=False)
np.testing.assert_array_equal(again.stack.data, restored.data)

viewer.layers.clear()
widget.form.fields["upsample"].clear()
(sample,) = viewer.open_sample("gpudeconv", "filaments")
screenshot("sample")
viewer.camera.zoom *= 4
viewer.camera.center = (0, 3.0, 6.0)
screenshot("sample")
click("Preview")
preview = viewer.layers[-1]
assert max(preview.data.shape) < 60
np.testing.assert_allclose(preview.extent.world.mean(axis=0)[1:], (3.0, 6.0), atol=0.15)
viewer.reset_view()
screenshot("preview")
viewer.close()
