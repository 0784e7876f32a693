"""The explorer in Chromium, driven by a real pointer."""

import base64
import time

# Where a source is on the screen, from the matrices with which Plotly draws the scene
_PLACE = """
const scene = cortex.element._fullLayout.scene._scene;
const {model, view, projection} = scene.glplot.cameraParams;
const times = (m, v) => v.map((_, i) => v.reduce((sum, x, j) => sum + m[4 * j + i] * x, 0));
const point = [...cortex.points.map((axis, i) => axis[arguments[0]] * scene.dataScale[i]), 1];
const [x, y, , w] = times(projection, times(view, times(model, point)));
const {left, top, width, height} = scene.glplot.canvas.getBoundingClientRect();
return [left + width * (1 + x / w) / 2, top + height * (1 - y / w) / 2].map(Math.round);
"""
# Whether the drawn view looks from where the page has put its camera
_HAS_TURNED = """(() => {
  const {view} = cortex.element._fullLayout.scene._scene.glplot.cameraParams;
  const {eye, center} = cortex.camera;
  const wanted = ["x", "y", "z"].map((axis) => eye[axis] - center[axis]);
  const along = wanted.reduce((sum, part, i) => sum + part * view[4 * i + 2], 0);
  return along > 0.9999 * Math.hypot(...wanted);
})()"""
_DOWN, _UP = ({"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp"))


class Page:
    def __init__(self, ask, url):
        self.ask = ask
        ask("/url", url=url)
        self.settle()

    def run(self, script, *arguments):
        return self.ask("/execute/sync", script=script, args=arguments)

    def wait(self, condition):
        deadline = time.monotonic() + 30
        while not self.run(f"return Boolean({condition})"):
            assert time.monotonic() < deadline, (condition, self.text("problem"))
            time.sleep(0.05)

    def settle(self):
        self.wait("document.body.ariaBusy === 'false'")
        script = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
        self.ask("/execute/async", script=script, args=[])

    def text(self, element):
        return self.run("return document.getElementById(arguments[0]).innerText", element)

    def _pointer(self, *actions, kind="mouse"):
        device = {"type": "pointer", "id": kind, "parameters": {"pointerType": kind}}
        self.ask("/actions", actions=[device | {"actions": actions}])

    def place(self, source):
        """Its pixel, once the camera is still."""
        self.wait(_HAS_TURNED)  # on a busy machine, a turn can start frames after its click
        before = None
        while (place := self.run(_PLACE, source)) != before:
            before = place
            self.settle()
        return place

    def point_at(self, x, y):
        self._pointer({"type": "pointerMove", "x": x, "y": y, "duration": 0})

    def press(self, x, y, kind="mouse"):
        """A click or, by "touch", a tap that leaves no time for a hover."""
        self._pointer({"type": "pointerMove", "x": x, "y": y, "duration": 0}, _DOWN, _UP, kind=kind)
        self.settle()

    def drag_down(self, pixels):
        """Raise the camera, letting go once the view has followed.

        When frames are slow, the view overshoots by any angle. Upwards it stops at the top, but
        sideways it could come round to where it began.
        """
        # Plotly holds the camera still for half a second after each drawing.
        self._pointer({"type": "pause", "duration": 600}, _DOWN)
        for _ in range(2):
            self._pointer({"type": "pointerMove", "origin": "pointer", "x": 0, "y": pixels // 2})
            self.settle()
        self._pointer({"type": "pause", "duration": 200})
        self.settle()
        self._pointer(_UP)
        self.settle()

    def click(self, path):
        [element] = self.ask("/element", using="xpath", value=path).values()
        self.ask(f"/element/{element}/click")
        self.settle()

    def choose(self, axis, number):
        self.click(f"//select[@id='{axis}']/option[{number + 1}]")

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.ask("/screenshot", "GET")))
