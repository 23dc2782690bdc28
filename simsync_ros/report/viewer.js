"use strict";
// Points are drawn into a pixel buffer by hand: robots, remote desktops and virtual machines often
// have no WebGL, and a few hundred thousand points need none.

const NEAREST = 0.02;
const MAX_PIXELS = 2.5e6;
const MAX_SPLAT = 14;
const OVERLAP = 1.4; // of a point's size to its spacing
const FILLED = 0.84;
const FRUSTUM_STROKE = [0, 1, 2, 0, 3, 4, 1, 4, 0, 2, 3];

const scene = JSON.parse(document.getElementById("scene").textContent);
const canvas = document.getElementById("view");
const context = canvas.getContext("2d");

function unpack(text, Kind) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

const points = unpack(scene.points, Int16Array);
const colors = unpack(scene.colors, Uint8Array);
const spacings = unpack(scene.spacings, Uint8Array);
const fronts = unpack(scene.fronts, Int8Array);
const loops = unpack(scene.loops, Float32Array);
const doubts = unpack(scene.doubts, Float32Array);
const tracks = scene.tracks; // one for each robot
for (const track of tracks) {
  for (const name of ["path", "truth", "frusta", "progress"]) track[name] = unpack(track[name], Float32Array);
}

const color = (name) => getComputedStyle(canvas).getPropertyValue(`--${name}`);
const isShown = (name) => document.getElementById(`show-${name}`)?.checked;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const vertex = (values, index) => values.subarray(3 * index, 3 * index + 3);

let view; // azimuth, elevation and distance of the eye from its target, and the zoom
let markedTime = null; // as a fraction of the run
let image, depths, isScheduled;

function lens() {
  const [sa, ca] = [Math.sin(view.azimuth), Math.cos(view.azimuth)];
  const [se, ce] = [Math.sin(view.elevation), Math.cos(view.elevation)];
  const forward = [-sa * ce, ca * ce, -se];
  return {
    right: [ca, sa, 0],
    down: [sa * se, -ca * se, -ce],
    forward,
    eye: view.target.map((value, axis) => value - view.distance * forward[axis]),
    focal: view.zoom * canvas.height,
  };
}

function project({ right, down, forward, eye, focal }, point) {
  const offset = eye.map((value, axis) => point[axis] - value);
  const depth = dot(offset, forward);
  if (depth < NEAREST) return null;
  return [
    canvas.width / 2 + (focal * dot(offset, right)) / depth,
    canvas.height / 2 + (focal * dot(offset, down)) / depth,
  ];
}

function drawCloud({ right, down, forward, eye, focal }) {
  const { width, height } = canvas;
  const pixels = new Uint32Array(image.data.buffer).fill(0);
  const nearest = depths.fill(Infinity);
  const [[rx, ry], [dx, dy, dz], [fx, fy, fz], [ex, ey, ez]] = [right, down, forward, eye];
  const { step, backFaceCosine } = scene;
  const count = isShown("cloud") ? points.length : 0;
  const cutaway = isShown("cutaway");
  const splat = OVERLAP * scene.spacingStep * focal;
  for (let i = 0; i < count; i += 3) {
    const x = points[i] * step - ex;
    const y = points[i + 1] * step - ey;
    const z = points[i + 2] * step - ez;
    const depth = x * fx + y * fy + z * fz;
    if (depth < NEAREST) continue;
    const facing = -(x * fronts[i] + y * fronts[i + 1] + z * fronts[i + 2]) / 127;
    if (cutaway && facing < backFaceCosine * depth) continue;
    const size = Math.min(Math.ceil((splat * spacings[i / 3]) / depth), MAX_SPLAT);
    const left = Math.round((width - size) / 2 + (focal * (x * rx + y * ry)) / depth);
    const top = Math.round((height - size) / 2 + (focal * (x * dx + y * dy + z * dz)) / depth);
    const [first, last] = [Math.max(left, 0), Math.min(left + size, width)];
    const packed = 0xff000000 | (colors[i + 2] << 16) | (colors[i + 1] << 8) | colors[i];
    for (let row = Math.max(top, 0); row < Math.min(top + size, height); row++) {
      for (let at = row * width + first; at < row * width + last; at++) {
        if (depth < nearest[at]) {
          nearest[at] = depth;
          pixels[at] = packed;
        }
      }
    }
  }
  context.putImageData(image, 0, 0);
}

// `values` holds figures of `size` vertices each; `order` says how to join a figure's vertices.
function drawLines(camera, values, size, style, order = [...Array(size).keys()]) {
  const ratio = canvas.width / canvas.clientWidth;
  context.beginPath();
  for (let first = 0; first < values.length / 3; first += size) {
    let previous = null;
    for (const index of order) {
      const pixel = project(camera, vertex(values, first + index));
      if (pixel) context[previous ? "lineTo" : "moveTo"](...pixel);
      previous = pixel;
    }
  }
  context.lineJoin = "round";
  context.strokeStyle = style.color;
  context.lineWidth = style.width * ratio;
  context.globalAlpha = style.alpha ?? 1;
  context.setLineDash(style.dashed ? [4 * ratio, 4 * ratio] : []);
  context.stroke();
  context.globalAlpha = 1;
}

function drawMark(camera, { path, progress }) {
  const frame = markedTime === null ? -1 : progress.findLastIndex((value) => value <= markedTime);
  const pixel = frame >= 0 && project(camera, vertex(path, frame));
  if (!pixel) return;
  for (const [radius, name] of [[9, "stage"], [6, "text"]]) {
    context.beginPath();
    context.arc(...pixel, (radius * canvas.width) / canvas.clientWidth, 0, 2 * Math.PI);
    context.fillStyle = color(name);
    context.fill();
  }
}

function draw() {
  isScheduled = false;
  const camera = lens();
  drawCloud(camera);
  const shown = tracks.filter((_, index) => isShown(`robot-${index}`) ?? true);
  const layer = (name) => (isShown(name) ? shown : []);
  for (const { frusta, frustumColor } of layer("keyframe")) {
    drawLines(camera, frusta, 5, { color: frustumColor, width: 1, alpha: 0.8 }, FRUSTUM_STROKE);
  }
  if (isShown("loop")) drawLines(camera, loops, 2, { color: color("loop"), width: 1.2, alpha: 0.8 });
  for (const { truth } of layer("truth")) {
    drawLines(camera, truth, truth.length / 3, { color: color("truth"), width: 1, dashed: true });
  }
  for (const track of layer("path")) {
    const size = track.path.length / 3;
    drawLines(camera, track.path, size, { color: color("stage"), width: 4.5, alpha: 0.7 });
    drawLines(camera, track.path, size, { color: track.color, width: 2.2 });
  }
  if (isShown("doubt")) drawLines(camera, doubts, 2, { color: color("doubt"), width: 3 });
  for (const track of shown) drawMark(camera, track);
}

function redraw() {
  if (!isScheduled) requestAnimationFrame(draw);
  isScheduled = true;
}

function resize() {
  const [width, height] = [Math.max(canvas.clientWidth, 1), Math.max(canvas.clientHeight, 1)];
  const ratio = Math.min(devicePixelRatio, Math.sqrt(MAX_PIXELS / (width * height)));
  canvas.width = Math.ceil(width * ratio);
  canvas.height = Math.ceil(height * ratio);
  image = context.createImageData(canvas.width, canvas.height);
  depths = new Float32Array(canvas.width * canvas.height);
}

function orbit(across, up) {
  view.azimuth -= across;
  view.elevation = clamp(view.elevation + up, -Math.PI / 2, Math.PI / 2);
}

// Moves the scene by fractions of the canvas's height.
function pan(across, downwards) {
  const { right, down } = lens();
  const reach = view.distance / view.zoom;
  view.target = view.target.map((v, k) => v - reach * (across * right[k] + downwards * down[k]));
}

function dolly(factor) {
  view.distance = clamp(view.distance * factor, 0.05, 30);
}

// The first view, zoomed and shifted so that the cameras and all but stray points fill the canvas.
function reset() {
  view = { ...scene.view, target: [0, 0, 0], zoom: 1 };
  const camera = lens();
  const seen = (values, count, unit) =>
    Array.from({ length: count }, (_, i) =>
      project(camera, Array.from(vertex(values, i), (value) => value * unit)),
    ).filter(Boolean);
  const sample = seen(points, Math.min(points.length / 3, 4000), scene.step);
  const cameras = tracks.flatMap(({ frusta }) => seen(frusta, frusta.length / 3, 1));
  const [across, down] = [canvas.width, canvas.height].map((side, axis) => {
    const sorted = sample.map((pixel) => pixel[axis]).sort((a, b) => a - b);
    const stray = Math.floor(sorted.length / 200);
    const values = [...sorted.slice(stray, sorted.length - stray), ...cameras.map((p) => p[axis])];
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { shift: (side - low - high) / 2 / canvas.height, zoom: side / (high - low) };
  });
  pan(across.shift, down.shift);
  view.zoom = FILLED * Math.min(across.zoom, down.zoom);
}

const pointers = new Map();
const spread = ([a, b]) => Math.hypot(a.x - b.x, a.y - b.y) || 1;

canvas.addEventListener("pointerdown", (event) => {
  canvas.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, event);
});
canvas.addEventListener("pointermove", (event) => {
  const before = pointers.get(event.pointerId);
  if (!before) return;
  const across = (event.x - before.x) / canvas.clientHeight;
  const down = (event.y - before.y) / canvas.clientHeight;
  const gap = pointers.size === 2 && spread(pointers.values());
  pointers.set(event.pointerId, event);
  if (gap) {
    dolly(gap / spread(pointers.values()));
    pan(across / 2, down / 2);
  } else if (event.shiftKey || event.buttons > 1) {
    pan(across, down);
  } else {
    orbit(Math.PI * across, Math.PI * down);
  }
  redraw();
});
for (const name of ["pointerup", "pointercancel"]) {
  canvas.addEventListener(name, (event) => pointers.delete(event.pointerId));
}
canvas.addEventListener("contextmenu", (event) => event.preventDefault());
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  dolly(Math.exp(clamp(event.deltaY * (event.deltaMode ? 0.04 : 0.0012), -0.4, 0.4)));
  redraw();
});
canvas.addEventListener("keydown", (event) => {
  const action = {
    ArrowLeft: () => orbit(-0.1, 0),
    ArrowRight: () => orbit(0.1, 0),
    ArrowUp: () => orbit(0, -0.1),
    ArrowDown: () => orbit(0, 0.1),
    "+": () => dolly(0.9),
    "-": () => dolly(1 / 0.9),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
  redraw();
});
document.querySelector(".layers").addEventListener("change", redraw);
document.getElementById("reset").addEventListener("click", () => {
  reset();
  redraw();
});

// Pointing at a time in either plot marks it in both, and shows where the camera was.
const charts = [...document.querySelectorAll(".chart")];

function mark(fraction) {
  for (const chart of charts) {
    const { style } = chart.querySelector(".cursor");
    style.opacity = fraction === null ? 0 : 0.6;
    style.transform = `translateX(${fraction * (chart.dataset.right - chart.dataset.left)}px)`;
  }
  markedTime = fraction;
  redraw();
}

for (const chart of charts) {
  chart.addEventListener("pointermove", (event) => {
    const { x } = new DOMPoint(event.x, event.y).matrixTransform(chart.getScreenCTM().inverse());
    mark(clamp((x - chart.dataset.left) / (chart.dataset.right - chart.dataset.left), 0, 1));
  });
  chart.addEventListener("pointerleave", () => mark(null));
}

addEventListener("resize", () => {
  resize();
  redraw();
});
resize();
reset();
draw();
