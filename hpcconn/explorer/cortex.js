// The brain that can be turned: a mesh, or points for a volume grid. Lengths are in mm.
"use strict";

const RAMPS = {
  signed: [[5, 48, 97], [67, 147, 195], [247, 247, 247], [214, 96, 77], [103, 0, 31]],
  unsigned: [[255, 255, 204], [254, 217, 118], [253, 141, 60], [227, 26, 28], [128, 0, 38]],
  ends: [[0, 70, 130], [120, 190, 235], [200, 200, 200], [250, 170, 100], [170, 60, 0]],
};
const NO_VALUE = "rgb(200,200,200)";
const TOO_DEEP = "rgb(150,150,150)";
const CAMERAS = {
  Left: [-1, 0, 0], Right: [1, 0, 0], Top: [0, -0.001, 1], Bottom: [0, 0.001, -1],
  Front: [0, 1, 0], Back: [0, -1, 0],
};
const CAMERA_DISTANCE = 1.75;
const HEMISPHERE_GAP = 4;
const CLICK_SLACK = 5; // pixels; a pointer that moved further has turned the brain
const DOT_RADIUS = 3; // pixels
const REACH = 10; // pixels; a source this near is meant by a pointer that is on none

// `place` runs from 0 to 1.
function colourAt(ramp, place) {
  const at = Math.min(Math.max(place, 0), 1) * (ramp.length - 1);
  const below = Math.min(Math.floor(at), ramp.length - 2);
  const mixed = ramp[below].map((own, i) => own + (at - below) * (ramp[below + 1][i] - own));
  return `rgb(${mixed.map(Math.round)})`;
}

// Inflated hemispheres are each centred on the origin, and would overlap.
function sideBySide([x, y, z], hemi) {
  const inner = [-Infinity, Infinity];
  x.forEach((own, i) => { inner[hemi[i]] = (hemi[i] ? Math.min : Math.max)(inner[hemi[i]], own); });
  return [x.map((own, i) => own - inner[hemi[i]] + (hemi[i] - 0.5) * HEMISPHERE_GAP), y, z];
}

// 4 x 4 by columns, as WebGL has it
const times = (m, v) => v.map((_, i) => m[i] * v[0] + m[4 + i] * v[1] + m[8 + i] * v[2] + m[12 + i] * v[3]);

// The corner that is nearest the pointer, in the first triangle behind it. `seen` is as in `sourceAt`.
function cornerUnderPointer(seen, {i, j, k}) {
  const cross = (a, b) => a.x * b.y - a.y * b.x;
  let [front, corners] = [Infinity, []];
  i.forEach((_, n) => {
    const [a, b, c] = [seen[i[n]], seen[j[n]], seen[k[n]]];
    if (!(a && b && c)) return;
    const area = cross(b, c) + cross(c, a) + cross(a, b);
    const [ofA, ofB, ofC] = [cross(b, c) / area, cross(c, a) / area, cross(a, b) / area];
    const depth = ofA * a.depth + ofB * b.depth + ofC * c.depth;
    if (Math.min(ofA, ofB, ofC) >= 0 && depth < front) [front, corners] = [depth, [a, b, c]];
  });
  return corners.sort((a, b) => a.distance - b.distance)[0];
}

class Cortex {
  // `onPoint` gets the source under the pointer or null, and `onClick` the source and the event.
  constructor(element, study, onPoint, onClick) {
    Object.assign(this, {element, study, onPoint, onClick, side: "", folded: false, hovered: null});
    this.inflated = study.inflated && sideBySide(study.inflated, study.hemi);
    this.picture = {colours: study.hemi.map(() => null), marks: [], lines: []};
    this.camera = this.cameraAt([-0.62, -0.3, 0.72]);
  }

  get points() {
    return this.folded || !this.inflated ? this.study.folded : this.inflated;
  }

  cameraAt(direction) {
    const [x, y, z] = direction.map((part) => CAMERA_DISTANCE * part);
    return {eye: {x, y, z}, up: {x: 0, y: 0, z: 1}, center: {x: 0, y: 0, z: 0}};
  }

  async start() {
    await this.draw();
    this.element.on("plotly_hover", ({points: [point]}) => {
      this.hovered = point.data.sources[point.pointNumber];
    });
    // Each drawing sets the camera, so it must be the one to which the user has turned.
    for (const kind of ["plotly_relayouting", "plotly_relayout"]) {
      this.element.on(kind, (change) => { this.camera = change["scene.camera"] ?? this.camera; });
    }
    this.element.on("plotly_unhover", () => { this.hovered = null; });
    this.element.addEventListener("pointermove", (event) => {
      if (!event.buttons) this.onPoint(this.sourceAt(event));
    }, true);
    this.element.addEventListener("pointerleave", () => this.onPoint(null));
    // Plotly's own click comes when the button goes down, so every turn would be one.
    this.element.addEventListener("pointerdown", (event) => { this.pressed = event; }, true);
    this.element.addEventListener("pointerup", (event) => {
      const {clientX, clientY} = this.pressed ?? {};
      const moved = Math.hypot(event.clientX - clientX, event.clientY - clientY);
      const source = event.button === 0 && moved < CLICK_SLACK ? this.sourceAt(event) : null;
      if (source !== null) this.onClick(source, event);
    }, true);
  }

  // The source under a pointer, or null. Plotly tells it only after a move and a later drawing, so
  // not for a tap or a quick click. Its matrices are private: without them, its last hover serves.
  sourceAt({clientX, clientY}) {
    const scene = this.element._fullLayout?.scene?._scene;
    const {model, view, projection} = scene?.glplot?.cameraParams ?? {};
    if (!(model && view && projection && scene.dataScale && scene.glplot.canvas)) return this.hovered;
    const {left, top, width, height} = scene.glplot.canvas.getBoundingClientRect();
    const brain = this.element.data[0];
    // Where each point is drawn, in pixels from the pointer; null if it is behind the camera
    const seen = brain.sources.map((source) => {
      const point = [...this.points.map((axis, i) => axis[source] * scene.dataScale[i]), 1];
      const [across, up, deep, w] = times(projection, times(view, times(model, point)));
      const x = left + width * (1 + across / w) / 2 - clientX;
      const y = top + height * (1 - up / w) / 2 - clientY;
      return deep > -w ? {source, x, y, depth: deep / w, distance: Math.hypot(x, y)} : null;
    });
    const near = seen.filter((dot) => dot?.distance < REACH && this.isVisible(dot.source));
    const gap = (dot) => Math.max(dot.distance, DOT_RADIUS);
    near.sort((a, b) => gap(a) - gap(b) || a.depth - b.depth);
    const corner = this.study.triangles && cornerUnderPointer(seen, brain);
    return (corner || near[0])?.source ?? null;
  }

  lookFrom(direction) {
    return Plotly.relayout(this.element, {"scene.camera": this.cameraAt(direction)});
  }

  // colours: by source, null for none. marks: [source, colour]. lines: [source, source].
  show(picture) {
    this.picture = picture;
    return this.draw();
  }

  isVisible(source) {
    return this.side === "" || this.study.hemi[source] === Number(this.side);
  }

  at(sources) {
    const [x, y, z] = this.points.map((axis) => sources.map((i) => (i === null ? null : axis[i])));
    return {x, y, z, sources, hoverinfo: "none"};
  }

  brain() {
    const {kept, triangles} = this.study;
    const colours = this.picture.colours.map((own, i) => own ?? (kept[i] ? NO_VALUE : TOO_DEEP));
    const every = [...kept.keys()];
    if (!triangles) {
      const shown = every.filter((source) => this.isVisible(source) && kept[source]);
      const marker = {size: 4, color: shown.map((source) => colours[source])};
      return {type: "scatter3d", mode: "markers", marker, ...this.at(shown)};
    }
    const [i, j, k] = triangles.map((own) => own.filter((_, n) => this.isVisible(triangles[0][n])));
    const lighting = {ambient: 0.6, diffuse: 0.5, specular: 0, fresnel: 0};
    const opacity = this.picture.lines.length && this.folded ? 0.35 : 1;
    const lightposition = {x: 0, y: 0, z: 1e5};
    const style = {vertexcolor: colours, lighting, lightposition, opacity};
    return {type: "mesh3d", i, j, k, ...style, ...this.at(every)};
  }

  draw() {
    const marks = this.picture.marks.filter(([source]) => this.isVisible(source));
    const marker = {size: 7, color: marks.map((own) => own[1]), line: {color: "white", width: 1}};
    const line = {color: "rgb(40,40,40)", width: 2};
    const joined = this.picture.lines.flatMap((ends) => [...ends, null]);
    const traces = [
      this.brain(),
      {type: "scatter3d", mode: "markers", marker, ...this.at(marks.map((own) => own[0]))},
      {type: "scatter3d", mode: "lines", line, ...this.at(joined), hoverinfo: "skip"},
    ];
    const hidden = () => ({visible: false, showspikes: false});
    const scene = {xaxis: hidden(), yaxis: hidden(), zaxis: hidden(), aspectmode: "data"};
    scene.camera = this.camera;
    const margin = {l: 0, r: 0, t: 0, b: 0};
    const layout = {scene, margin, showlegend: false};
    return Plotly.react(this.element, traces, layout, {displayModeBar: false, responsive: true});
  }
}
