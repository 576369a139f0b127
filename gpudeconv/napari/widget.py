"""The dock widget: a layer's optics, a preview, and the whole restoration."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QGridLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)

from gpudeconv._errors import ArgumentError, Error
from gpudeconv._pictures import Panel, drawn
from gpudeconv.io import Stack
from gpudeconv.napari.form import Form
from gpudeconv.napari.job import BackgroundJob
from gpudeconv.napari.layers import Origin, layers_of, origin_of
from gpudeconv.napari.region import visible_part
from gpudeconv.pipeline import config, record
from gpudeconv.pipeline.keywords import in_keywords
from gpudeconv.pipeline.restoring import Restoration

_OURS = "gpudeconv result"  # in the metadata of the layers that the widget adds
_QUICKLY = {"fit_psf": False, "psf_scale": 1.0}  # a small part says little about the PSF
_PSF_SIZE = 250, 150  # pixels


class RestoreWidget(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._images = napari_viewer, list[Any]()
        self.job: BackgroundJob | None = None
        self.layer, self.form, self.bar = QComboBox(), Form(), QProgressBar()
        self.psf, self.verdict = QLabel(), QTextBrowser()
        self.layer.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.psf.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.form.insertRow(0, "Layer", self.layer)
        actions = {
            "Preview": self._preview,
            "Restore": self._restore,
            "Cancel": self._cancel,
            "Save settings…": self._save,
        }
        self.buttons, grid = {title: QPushButton(title) for title in actions}, QGridLayout()
        for place, (title, button) in enumerate(self.buttons.items()):
            button.clicked.connect(partial(self._guarded, actions[title]))
            grid.addWidget(button, *divmod(place, 2))
        self.buttons["Preview"].setToolTip("Restore the middle of what is in view, without a fit.")
        column = QVBoxLayout(self)
        column.addLayout(self.form)
        column.addLayout(grid)
        for part in (self.bar, self.psf, self.verdict):
            column.addWidget(part)

        self.layer.currentIndexChanged.connect(partial(self._guarded, self._fill))
        events = napari_viewer.layers.events
        for event in (events.inserted, events.removed):
            event.connect(self._list_layers)
        self._set_job(None)
        self._list_layers()

    def _guarded(self, action: Callable[[], None], *_: object) -> None:
        try:
            action()
        except Error as error:
            self._tell([("Error", in_keywords(str(error)))])

    def _list_layers(self, _: object = None) -> None:
        before = self._images[self.layer.currentIndex()] if self._images else None
        images = (each for each in self._viewer.layers if isinstance(each, Image))
        self._images = [each for each in images if _OURS not in each.metadata]
        self.layer.blockSignals(True)
        self.layer.clear()
        self.layer.addItems([each.name for each in self._images])
        self.layer.setCurrentIndex(self._images.index(before) if before in self._images else 0)
        self.layer.blockSignals(False)
        if self._images and before not in self._images:
            self._guarded(self._fill)

    def _chosen(self) -> tuple[Any, Origin]:
        if not self._images:
            raise ArgumentError("Open an image first, or File › Open Sample › gpudeconv.")  # noqa: RUF001
        layer = self._images[self.layer.currentIndex()]
        return layer, origin_of(layer)

    def _fill(self) -> None:
        self.form.fill(self._chosen()[1].stack)

    def _preview(self) -> None:
        layer, origin = self._chosen()
        part, corner = visible_part(self._viewer, layer, origin.stack)
        self._start(layer, part, corner, "preview", self.form.settings() | _QUICKLY)

    def _restore(self) -> None:
        layer, origin = self._chosen()
        self._start(layer, origin.stack, np.zeros(layer.ndim), "restored", self.form.settings())

    def _cancel(self) -> None:
        if self.job is not None:
            self.job.cancel()
            self.bar.setFormat("Cancelling")

    def _save(self) -> None:
        origin = self._chosen()[1]
        stated = self.form.settings(whole=origin.stack.channels[0].na is None)
        if origin.channels > 1 and stated.keys() & {"emission", "excitation", "psf"}:
            stated["channels"] = (origin.channel,)  # these hold for no other
        name, _ = QFileDialog.getSaveFileName(self, "Save settings", "settings.toml", "*.toml")
        if name:
            config.save(Path(name), config.table(stated))
            self._tell([("Saved", f"gpudeconv run INPUT -o OUTPUT --config {name}")])

    def _start(
        self, layer: Any, stack: Stack, corner: np.ndarray, kind: str, settings: dict[str, Any]
    ) -> None:
        self._set_job(job := BackgroundJob(stack, settings))
        self._deliver = partial(self._show, layer, stack, corner, f"{layer.name} ({kind})")
        job.advanced.connect(self._advanced)
        job.restored.connect(self._restored)
        job.failed.connect(self._failed)
        job.cancelled.connect(self._cancelled)
        job.start()

    def _set_job(self, job: BackgroundJob | None) -> None:
        self.job = job
        for title in ("Preview", "Restore", "Cancel"):
            self.buttons[title].setEnabled((job is not None) == (title == "Cancel"))
        self.bar.setValue(0)
        self.bar.setFormat("Reading" if job else "")

    def _advanced(self, stage: str, share: float) -> None:
        self.bar.setFormat(f"{stage} %p%")
        self.bar.setValue(round(100 * share))

    def _failed(self, message: str) -> None:
        self._set_job(None)
        self._tell([("Error", message)])

    def _cancelled(self) -> None:
        self._set_job(None)
        self._tell([("Cancelled", "nothing has changed")])

    def _restored(self, result: Restoration) -> None:
        self._set_job(None)
        self._deliver(result)
        facts = [("Warning", in_keywords(text)) for text in result.record["record"]["warnings"]]
        self._tell(
            facts + [fact for entry in result.record["chosen"] for fact in record.facts(entry)]
        )
        self.psf.clear()
        if hasattr(psf := result.psfs[0], "data"):
            top = Panel.of_psf(psf.data, psf.voxel_size)
            views = [top._replace(title="PSF", side=None)]
            if top.side is not None:
                extent = 1, top.extent[0], top.extent[2]
                views.append(
                    top._replace(title="", top=top.side, side=None, extent=extent, names=("xz",))
                )
            picture = drawn([views])[0].convert("RGBA")
            image = QImage(picture.tobytes(), *picture.size, QImage.Format.Format_RGBA8888)
            smoothly = Qt.TransformationMode.SmoothTransformation
            self.psf.setPixmap(
                QPixmap.fromImage(
                    image.scaled(*_PSF_SIZE, Qt.AspectRatioMode.KeepAspectRatio, smoothly)
                )
            )

    def _show(
        self, source: Any, given: Stack, corner: np.ndarray, name: str, result: Restoration
    ) -> None:
        """Over its source. It takes the place of an earlier one."""
        data, options, _ = layers_of(result.stack, name)[0]
        options |= {"colormap": source.colormap, "blending": source.blending, "name": name}
        options["metadata"][_OURS] = result.record
        if not given.skew_angle:
            kept = [given.axes.index(axis.upper()) for axis in options["axis_labels"]]
            steps = np.maximum(np.take(given.shape, kept) - 1, 1) / np.maximum(
                np.subtract(data.shape, 1), 1
            )
            options["scale"] = source.scale[kept] * steps
            options["translate"] = np.take(source.data_to_world(corner), kept)
            options["units"] = [source.units[axis] for axis in kept]
        if name.endswith("(preview)"):  # it must hide what lies under it
            options["blending"] = "translucent"
        for layer in list(self._viewer.layers):
            if _OURS in layer.metadata and layer.name in (name, f"{source.name} (preview)"):
                self._viewer.layers.remove(layer)
        self._viewer.add_image(data, **options)
        if options["blending"] == "additive":
            source.visible = False

    def _tell(self, facts: list[tuple[str, str]]) -> None:
        def line(title: str, text: str) -> str:
            colour = ' style="color:#f0a030"' * (title in ("Warning", "Error"))
            return f"<p><b{colour}>{escape(title)}:</b> {escape(text)}</p>"

        self.verdict.setHtml("".join(line(*fact) for fact in facts))
