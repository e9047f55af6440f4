// Draws the scene that _page.py describes. Plotly reads tags in its labels, so text from users'
// files never goes to it, and is only ever set as an element's textContent.
"use strict";

const element = (id) => document.getElementById(id);
const scene = JSON.parse(element("scene").textContent);
const { axes, colours } = scene;
const [, ny, nz] = axes.map((axis) => axis.length);
const steps = axes.map((axis) => Math.abs(axis[1] - axis[0]) || 1);
const ends = axes.map((axis, a) => {
  const [low, high] = [axis[0], axis.at(-1)].sort((p, q) => p - q);
  return [low - steps[a] / 2, high + steps[a] / 2];
});
const sizes = ends.map(([low, high]) => high - low);
const isLong = sizes[2] > 2.5 * Math.max(sizes[0], sizes[1]);

const MISSING = 65535;
const SHOWN = [[2, 1], [2, 0], [0, 1]]; // each slice's axes: rightward, then upward
const CONFIG = { responsive: true, displayModeBar: false };
const [INK, DENSE, EMPTY, PLANE, GREY] = ["#444", "#d6404d", "#5fa5d6", "#1b9e77", "#d9d9d9"];
const VEIL = [[0, "rgba(217, 217, 217, 0.9)"], [1, "rgba(217, 217, 217, 0)"]];

function unpack(text, Type) {
  return new Type(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

const directions = scene.directions && unpack(scene.directions, Float64Array);
for (const layer of scene.layers) layer.codes = unpack(layer.codes, Uint16Array);
const clarity = { codes: unpack(scene.clarity, Uint8Array), low: 0, step: 1 / 255 };

const isOn = (id) => element(id).checked;
const layer = () => scene.layers[element("layer").selectedIndex];
const plane = (a) => element(`slider${a}`).valueAsNumber;
const titleOf = (a) => ({ text: `${"xyz"[a]} [Mpc/h]`, standoff: 4 });

function valueAt({ codes, low, step }, [i, j, k]) {
  const code = codes[(i * ny + j) * nz + k];
  return code === MISSING ? null : low + step * code;
}

function voxelAt(point) {
  return point.map((at, a) => {
    const index = Math.round((at - axes[a][0]) / (axes[a][1] - axes[a][0])) || 0;
    return Math.min(Math.max(index, 0), axes[a].length - 1);
  });
}

// Traces. In space, the line of sight lies along Plotly's x, and the map's y is up.

function traceOf(points, shown, style) {
  const [x, y, z] = shown.map((a) => points.map((point) => point && point[a]));
  return { type: z ? "scatter3d" : "scatter", x, y, z, hoverinfo: "skip", ...style };
}

function linesOf(lines, shown, color, width, dash) {
  const points = lines.flatMap((line) => [...line, null]);
  return traceOf(points, shown, { mode: "lines", line: { color, width, dash } });
}

function marksOf(objects, shown, marker) {
  const style = { mode: "markers", marker, hoverinfo: "none", objects };
  return traceOf(objects.map(({ at }) => at), shown, style);
}

const endsOf = ([x, y, first, last]) => [[x, y, first], [x, y, last]];
const starOf = (size) => ({ size, color: colours.galaxy, line: { color: "#000", width: 0.5 } });
// Structures of one kind that are likely, or that are not, are drawn alike.
const groups = [...new Set(scene.structures.map(({ group }) => group))].sort().map((name) => {
  const members = scene.structures.filter(({ group }) => group === name);
  return { name, members, color: colours[members[0].kind], isUnlikely: members[0].isUnlikely };
});

function onPlane(a, right, up) {
  const point = [];
  [point[a], point[SHOWN[a][0]], point[SHOWN[a][1]]] = [axes[a][plane(a)], right, up];
  return point;
}

function outlineOf(a) {
  const [right, up] = SHOWN[a].map((shown) => ends[shown]);
  return [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]].map(([i, j]) => onPlane(a, right[i], up[j]));
}

function circleOf({ at, radius }, a) {
  const cut = Math.sqrt(radius ** 2 - (at[a] - axes[a][plane(a)]) ** 2);
  const [right, up] = SHOWN[a].map((shown) => at[shown]);
  const angles = Array.from({ length: cut > 0 ? 33 : 0 }, (_, n) => (n * Math.PI) / 16);
  return angles.map((t) => onPlane(a, right + cut * Math.cos(t), up + cut * Math.sin(t)));
}

function surfaceOf({ points, faces }, color, opacity) {
  const third = (all, n) => all.slice((n * all.length) / 3, ((n + 1) * all.length) / 3);
  const thirds = (all) => [0, 1, 2].map((n) => third(all, n));
  const [y, z, x] = thirds(unpack(points, Float32Array));
  const [i, j, k] = thirds(unpack(faces, Uint32Array));
  const lighting = { ambient: 0.7, diffuse: 0.55, specular: 0.1 };
  const intensity = x.map((_, n) => valueAt(clarity, voxelAt([y[n], z[n], x[n]])));
  // Without errors, the only grey is outside the survey, where there is no surface to fade.
  const colorscale = [[0, scene.knowsShare ? GREY : color], [1, color]];
  const shading = { intensity, colorscale, cmin: 0, cmax: 1, showscale: false, opacity, lighting };
  return { type: "mesh3d", x, y, z, i, j, k, ...shading, hoverinfo: "none" };
}

// Drawing

function drawSpace() {
  const shown = [2, 0, 1];
  const surfaces = scene.surfaces[element("level").selectedIndex];
  const traces = [linesOf([0, 1, 2].map(outlineOf), shown, PLANE, 3)];
  if (isOn("dense")) traces.push(surfaceOf(surfaces.dense, DENSE, 1));
  if (isOn("empty")) traces.push(surfaceOf(surfaces.empty, EMPTY, 0.45));
  if (isOn("sightlines")) {
    traces.push({ ...linesOf(scene.sightlines.map(endsOf), shown, "#888", 1), opacity: 0.25 });
  }
  if (isOn("galaxies")) traces.push(marksOf(scene.galaxies, shown, starOf(1.8)));
  for (const { members, color, isUnlikely } of isOn("structures") ? groups : []) {
    const symbol = isUnlikely ? "diamond-open" : "diamond";
    traces.push(marksOf(members, shown, { size: isUnlikely ? 2.5 : 4, color, symbol }));
  }
  const { clientWidth, clientHeight } = element("space");
  const longest = Math.max(...sizes) / (isLong ? (1.3 * clientWidth) / clientHeight : 1.1);
  const [x, y, z] = shown.map((a) => sizes[a] / longest);
  const [xaxis, yaxis, zaxis] = shown.map((a) => ({
    range: ends[a],
    showspikes: false,
    title: { text: "xyz"[a] },
    nticks: Math.ceil((8 * sizes[a]) / Math.max(...sizes)) + 1,
    tickfont: { size: 10 },
  }));
  const eye = isLong ? { x: -0.3, y: -2, z: 0.8 } : { x: -1.2, y: -1.9, z: 1 };
  return Plotly.react("space", traces, {
    scene: { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio: { x, y, z }, camera: { eye } },
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false,
    uirevision: "kept",
  }, CONFIG);
}

function heatmapOf(cube, a) {
  const [[right, up], voxel] = [SHOWN[a], [0, 1, 2].map(plane)];
  const z = axes[up].map((_, row) => axes[right].map((_, column) => {
    [voxel[right], voxel[up]] = [column, row];
    return valueAt(cube, voxel);
  }));
  return { type: "heatmap", x: axes[right], y: axes[up], z, zsmooth: "fast", showscale: false };
}

function imageOf(a) {
  const { names, title, colours: colorscale, range: [zmin, zmax] } = layer();
  const ticks = names.length ? { tickvals: [...names.keys()], ticktext: names } : {};
  return {
    ...heatmapOf(layer(), a), zmin, zmax, colorscale, hoverinfo: "none",
    zsmooth: names.length ? false : "fast",
    showscale: a === 2, colorbar: { thickness: 12, title: { text: title, side: "right" }, ...ticks },
  };
}

function veilOf(a) {
  return { ...heatmapOf(clarity, a), zmin: 0, zmax: 1, colorscale: VEIL, hoverinfo: "skip" };
}

function drawSlice(a) {
  const [shown, at] = [SHOWN[a], axes[a][plane(a)]];
  const isNear = (point, voxels) => Math.abs(point[a] - at) <= voxels * steps[a];
  const traces = [imageOf(a)];
  if (layer().isFaded) traces.push(veilOf(a));
  if (isOn("sightlines") && a === 2) {
    const crossing = scene.sightlines.filter(([, , first, last]) => first <= at && at <= last);
    traces.push(traceOf(crossing, shown, { mode: "markers", marker: { size: 3, color: INK } }));
  } else if (isOn("sightlines")) {
    const lines = scene.sightlines.filter((line) => isNear(line, 0.5)).map(endsOf);
    traces.push({ ...linesOf(lines, shown, INK, 0.6), opacity: 0.5 });
  }
  for (const { members, color, isUnlikely } of isOn("structures") ? groups : []) {
    const cut = members.filter((one) => isNear(one.at, one.radius / steps[a]));
    const circles = cut.map((structure) => circleOf(structure, a));
    traces.push(linesOf(circles, shown, color, ...(isUnlikely ? [1, "dot"] : [2, "solid"])));
    traces.push(marksOf(cut, shown, { size: 5, color, symbol: "cross" }));
  }
  if (isOn("galaxies")) {
    traces.push(marksOf(scene.galaxies.filter((galaxy) => isNear(galaxy.at, 2)), shown, starOf(6)));
  }
  const stretch = Math.max(1, Math.floor(sizes[shown[0]] / sizes[shown[1]] / (a === 2 ? 3 : 12)));
  element(`caption${a}`).textContent = [
    `${"xyz"[a]} = ${at.toFixed(1)} Mpc/h`,
    a === 2 && scene.redshifts && `redshift ${scene.redshifts[plane(a)].toFixed(3)}`,
    stretch > 1 && `height stretched ${stretch} times`,
  ].filter(Boolean).join(", ");
  const [xaxis, yaxis] = shown.map((b) => ({
    range: [...ends[b]], title: titleOf(b), constrain: "domain", showgrid: false, zeroline: false,
  }));
  return Plotly.react(`slice${a}`, traces, {
    xaxis,
    yaxis: { ...yaxis, scaleanchor: "x", scaleratio: stretch },
    margin: { l: 52, r: 14, t: 4, b: 38 },
    font: { size: 11 },
    hoverdistance: 5,
    showlegend: false,
    uirevision: "kept",
  }, CONFIG);
}

const drawSlices = () => Promise.all([0, 1, 2].map(drawSlice));
const drawAll = () => Promise.all([drawSlices(), drawSpace()]);

// The pointer

function describe(point, object) {
  const voxel = voxelAt(point);
  const [[i, j, k], value, { name, names }] = [voxel, valueAt(layer(), voxel), layer()];
  const [ra, dec] = directions ? directions.subarray(2 * (i * ny + j)) : [];
  element("place").textContent = [
    directions && `RA ${ra.toFixed(4)}°, Dec ${dec.toFixed(4)}°`,
    scene.redshifts && `redshift ${scene.redshifts[k].toFixed(4)}`,
    `x, y, z = ${voxel.map((index, a) => axes[a][index].toFixed(1)).join(", ")} Mpc/h`,
    value !== null && `${name} = ${names[Math.round(value)] ?? value.toPrecision(3)}`,
  ].filter(Boolean).join("  ·  ");
  element("object").textContent = object ? object.label : "";
}

function follow(id, placeOf) {
  const picked = ({ points: [hit] }) => {
    const object = hit.data.objects?.[hit.pointNumber];
    return [object ? object.at : placeOf(hit), object];
  };
  element(id).on("plotly_hover", (event) => describe(...picked(event)));
  element(id).on("plotly_click", (event) => {
    const voxel = voxelAt(picked(event)[0]);
    if (voxel.every((index, a) => index === plane(a))) return;
    voxel.forEach((index, a) => (element(`slider${a}`).value = index));
    // Redrawing the space while its button is down would report the click again.
    setTimeout(id === "space" ? drawSlices : drawAll);
  });
}

function addLegend() {
  const add = (text, style) => {
    const [entry, swatch] = ["span", "i"].map((tag) => document.createElement(tag));
    Object.assign(swatch.style, style);
    entry.append(swatch, text);
    element("legend").append(entry);
  };
  add("dense gas", { background: DENSE });
  add("empty gas", { background: EMPTY });
  add("the slices", { border: `2px solid ${PLANE}` });
  if (scene.sightlines.length) add("sightline", { height: "2px", margin: "5px", background: INK });
  const disc = { borderRadius: "50%", border: "1px solid #000", background: colours.galaxy };
  if (scene.galaxies.length) add("galaxy", disc);
  for (const { name, color, isUnlikely } of groups) {
    add(name, { borderRadius: "50%", border: `${isUnlikely ? "1px dotted" : "2px solid"} ${color}` });
  }
  if (scene.grey) add(scene.grey, { background: GREY });
}

async function start() {
  addLegend();
  for (const text of scene.warnings) {
    element("warnings").appendChild(document.createElement("p")).textContent = `Warning: ${text}`;
  }
  document.querySelector("main").classList.toggle("stout", !isLong);
  element("notes").textContent = `How it was made: ${scene.notes.join("; ")}`;
  element("settings").textContent = scene.settings.join("\n");
  for (const { name } of scene.layers) element("layer").add(new Option(name));
  for (const { label } of scene.surfaces) element("level").add(new Option(label));
  element("level").selectedIndex = 1;
  for (const id of ["sightlines", "galaxies", "structures"]) {
    element(id).parentElement.hidden = !scene[id].length;
    element(id).onchange = drawAll;
  }
  for (const id of ["dense", "empty", "level"]) element(id).onchange = drawSpace;
  element("layer").onchange = drawSlices;
  axes.forEach(({ length }, a) => {
    // The space is slow to draw, so it waits for the slider to be let go.
    const slider = { min: 0, max: length - 1, value: length >> 1, onchange: drawSpace };
    Object.assign(element(`slider${a}`), slider, { oninput: () => drawSlice(a) });
  });
  await drawAll();
  follow("space", ({ x, y, z }) => [y, z, x]);
  for (const a of [0, 1, 2]) follow(`slice${a}`, ({ x, y }) => onPlane(a, x, y));
  document.body.dataset.ready = "";
}

start();
