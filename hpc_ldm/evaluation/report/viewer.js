// Draws the solver's and the model's snapshots on a section, from what viewer.py has packed.
(async () => {
  "use strict";
  const element = (name) => document.getElementById(`viewer-${name}`);
  const data = JSON.parse(element("data").textContent);
  const SCALE = 2; // A canvas has so many pixels for each of the page's.
  const MARGIN = { left: 58, right: 16, top: 24, bottom: 84 };
  const INK = "#1c2430";
  const NOT_FINITE = [128, 128, 128];
  const FRAME_MILLISECONDS = 150;

  async function unpack(text, Type) {
    const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Type(await new Response(stream).arrayBuffer());
  }

  let valuesInFrame = 0;
  for (const section of data.sections) {
    section.points = await unpack(section.points, Float32Array);
    section.triangles = await unpack(section.triangles, Uint32Array);
    section.cells = section.cells && (await unpack(section.cells, Uint32Array));
    section.offset = valuesInFrame;
    valuesInFrame += section.values;
  }
  for (const series of data.runs.flatMap((run) => run.fields.flatMap(Object.values))) {
    series.codes = await unpack(series.codes, Uint8Array);
  }

  // Keeps the domain's proportions, unless it is very long. Wide pictures go below one another.
  function pictureSize(section) {
    const [width, height] = section.axes.map((axis) => axis.high - axis.low);
    const aspect = Math.min(8, Math.max(1 / 3, width / height));
    const drawn = Math.round(aspect > 2.5 ? Math.min(900, 200 * aspect) : Math.min(268, 400 * aspect));
    return [drawn, Math.round(drawn / aspect)];
  }

  // Finds each pixel's triangle, or -1, and its barycentric weights there.
  function rasterise(section) {
    const [width, height] = pictureSize(section).map((side) => SCALE * side);
    const owners = new Int32Array(width * height).fill(-1);
    const weights = new Float32Array(2 * width * height);
    for (let triangle = 0; 3 * triangle < section.triangles.length; triangle++) {
      const corners = Array.from(section.triangles.subarray(3 * triangle, 3 * triangle + 3));
      const x = corners.map((vertex) => section.points[2 * vertex] * width - 0.5);
      const y = corners.map((vertex) => (1 - section.points[2 * vertex + 1]) * height - 0.5);
      const area = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]);
      if (area === 0) continue;
      const [right, bottom] = [Math.max(...x), Math.max(...y)];
      for (let row = Math.ceil(Math.min(...y)); row <= bottom; row++) {
        for (let column = Math.ceil(Math.min(...x)); column <= right; column++) {
          const second = ((column - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (row - y[0])) / area;
          const third = ((x[1] - x[0]) * (row - y[0]) - (column - x[0]) * (y[1] - y[0])) / area;
          if (second < -1e-6 || third < -1e-6 || second + third > 1 + 1e-6) continue;
          const pixel = row * width + column;
          owners[pixel] = triangle;
          weights[2 * pixel] = second;
          weights[2 * pixel + 1] = third;
        }
      }
    }
    return { width, height, owners, weights };
  }

  function frameValues(series, frame, section) {
    const start = frame * valuesInFrame + section.offset;
    const step = (series.high[frame] - series.low[frame]) / (data.notFinite - 1);
    const codes = series.codes.subarray(start, start + section.values);
    return Float64Array.from(codes, (code) => (code === data.notFinite ? NaN : series.low[frame] + step * code));
  }

  function valueAt(section, values, pixel) {
    const { owners, weights } = section.raster;
    const triangle = owners[pixel];
    if (section.isFlat) return values[triangle];
    const first = values[section.triangles[3 * triangle]];
    const second = values[section.triangles[3 * triangle + 1]];
    const third = values[section.triangles[3 * triangle + 2]];
    return first + weights[2 * pixel] * (second - first) + weights[2 * pixel + 1] * (third - first);
  }

  function isOnEdge(section, pixel) {
    const { width, owners } = section.raster;
    const cell = section.cells[owners[pixel]];
    return section.cells[owners[pixel + 1]] !== cell || section.cells[owners[pixel + width]] !== cell;
  }

  function picture(section, values, [low, high], colours) {
    const { width, height, owners } = section.raster;
    const image = new ImageData(width, height);
    const showsEdges = section.cells && element("edges").checked;
    for (let pixel = 0; pixel < owners.length; pixel++) {
      if (owners[pixel] < 0) continue;
      const value = valueAt(section, values, pixel);
      const share = high > low ? Math.min(1, Math.max(0, (value - low) / (high - low))) : 0.5;
      const colour = Number.isNaN(value) ? NOT_FINITE : colours[Math.round(255 * share)];
      const brightness = showsEdges && isOnEdge(section, pixel) ? 0.6 : 1;
      for (let channel = 0; channel < 3; channel++) image.data[4 * pixel + channel] = brightness * colour[channel];
      image.data[4 * pixel + 3] = 255;
    }
    return image;
  }

  // Writes a number with the digits that tell the values of its range apart.
  function format(value, low, high) {
    const ratio = Math.max(Math.abs(low), Math.abs(high)) / (high - low);
    const digits = 3 + (ratio > 1 && ratio < 1e12 ? Math.floor(Math.log10(ratio)) : 0);
    const rounded = Math.abs(value) < 1e-9 * (high - low) ? 0 : Number(value.toPrecision(digits));
    const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e7);
    return isPlain ? String(rounded) : rounded.toExponential();
  }

  function drawAxes(pen, [x, y], width, height) {
    pen.strokeRect(-0.5, -0.5, width + 1, height + 1);
    for (const tick of x.ticks) {
      const place = (width * (tick - x.low)) / (x.high - x.low);
      pen.fillRect(place - 0.5, height, 1, 4);
      pen.fillText(format(tick, x.low, x.high), place, height + 13);
    }
    pen.fillText(x.name, width / 2, height + 29);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(y.name, -height / 2, 8 - MARGIN.left);
    pen.restore();
    pen.textAlign = "right";
    for (const tick of y.ticks) {
      const place = (height * (y.high - tick)) / (y.high - y.low);
      pen.fillRect(-4, place - 0.5, 4, 1);
      pen.fillText(format(tick, y.low, y.high), -6, place, MARGIN.left - 22);
    }
  }

  function drawColourBar(pen, colours, [low, high], width, top) {
    colours.forEach((colour, index) => {
      pen.fillStyle = `rgb(${colour})`;
      pen.fillRect((width * index) / 256, top, width / 256 + 0.5, 10);
    });
    pen.fillStyle = INK;
    pen.textAlign = "right";
    pen.fillText(format(high, low, high), width, top + 20);
    pen.textAlign = "left";
    pen.fillText(format(low, low, high), 0, top + 20);
  }

  function drawPanel(name, title, section, values, range, colours) {
    const [width, height] = pictureSize(section);
    const canvas = element(name);
    canvas.width = SCALE * (MARGIN.left + width + MARGIN.right);
    canvas.height = SCALE * (MARGIN.top + height + MARGIN.bottom);
    canvas.style.width = `${canvas.width / SCALE}px`;
    const pen = canvas.getContext("2d");
    pen.putImageData(picture(section, values, range, colours), SCALE * MARGIN.left, SCALE * MARGIN.top);
    pen.setTransform(SCALE, 0, 0, SCALE, SCALE * MARGIN.left, SCALE * MARGIN.top);
    Object.assign(pen, { font: "13px system-ui, sans-serif", fillStyle: INK, strokeStyle: "#9aa3b0" });
    Object.assign(pen, { textAlign: "center", textBaseline: "middle" });
    pen.fillText(title, width / 2, -12, width + 2 * MARGIN.right);
    drawAxes(pen, section.axes, width, height);
    drawColourBar(pen, colours, range, width, height + 44);
  }

  function draw() {
    const run = data.runs[element("run").selectedIndex];
    const field = element("field").selectedIndex;
    const section = data.sections[element("section").value];
    const frame = Number(element("time").value);
    section.raster ??= rasterise(section);
    const series = run.fields[field];
    const counted = (ends) => (element("rescale").checked ? [ends[frame]] : ends);
    const [range, [lowest, highest]] = [series.solver, series.difference].map((one) => [
      Math.min(...counted(one.low)),
      Math.max(...counted(one.high)),
    ]);
    const reach = Math.max(-lowest, highest);
    const solver = frameValues(series.solver, frame, section);
    const difference = frameValues(series.difference, frame, section);
    const model = solver.map((value, index) => value + difference[index]);
    drawPanel("solver", `the solver's ${data.fields[field]}`, section, solver, range, data.colours.solution);
    drawPanel("model", "the model's", section, model, range, data.colours.solution);
    drawPanel("difference", "model − solver", section, difference, [-reach, reach], data.colours.difference);
    const t = run.t[frame];
    const later = t > data.lastTrainedTime ? ", after the trained times" : "";
    element("moment").textContent = `t = ${format(t, run.t[0], run.t.at(-1))}${later}`;
    element("place").textContent = section.label;
  }

  function showRun() {
    const run = data.runs[element("run").selectedIndex];
    element("time").max = run.t.length - 1;
    element("time").value = run.frame;
    draw();
  }

  let player = null;
  element("play").onclick = () => {
    const advance = () => {
      element("time").value = (Number(element("time").value) + 1) % (Number(element("time").max) + 1);
      draw();
    };
    player = player ? clearInterval(player) : setInterval(advance, FRAME_MILLISECONDS);
    element("play").textContent = player ? "Pause" : "Play";
  };
  element("run").append(...data.runs.map((run) => new Option(run.title)));
  element("field").append(...data.fields.map((field) => new Option(field)));
  Object.assign(element("section"), { max: data.sections.length - 1, value: data.firstSection });
  element("section").parentElement.hidden = data.sections.length === 1;
  element("edges").parentElement.hidden = !data.sections.some((section) => section.cells);
  element("run").onchange = showRun;
  for (const name of ["field", "section", "time", "rescale", "edges"]) element(name).oninput = draw;
  showRun();
  element("still").hidden = true;
  element("live").hidden = false;
  document.dispatchEvent(new Event("viewer-ready"));
})();
