// Three slices through 8-bit volumes whose axes run to the right, the front and the top, x fastest.
(async () => {
  const data = JSON.parse(document.getElementById("volumes").textContent);
  const { shape, spacing, affine } = data;
  const [viewer, imageChoice, mapChoice, legend, position] =
    ["viewer", "image", "map", "legend", "position"].map((id) => document.getElementById(id));
  const canvases = [...viewer.querySelectorAll("canvas")], sliders = [...viewer.querySelectorAll("input")];
  const strides = [1, shape[0], shape[0] * shape[1]];
  const planes = [[1, 2], [0, 2], [0, 1]];
  const widestMm = Math.max(...shape.map((size, axis) => size * spacing[axis]));
  const buffer = document.createElement("canvas");
  const keys = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10 };
  let cursor = data.start;

  await Promise.all([...data.images, ...data.maps, data.mni].filter(Boolean).map(async (layer) => {
    const text = atob(layer.packed), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    layer.voxels = new Uint8Array(await new Response(stream).arrayBuffer());
  }));

  // The slice's box on a square canvas, as shares of its side: left, top, width and height.
  function box(axis) {
    const [width, height] = planes[axis].map((one) => shape[one] * spacing[one] / widestMm);
    return [(1 - width) / 2, (1 - height) / 2, width, height];
  }

  function pixels(axis, index, map) {
    const [across, up] = planes[axis], width = shape[across], height = shape[up];
    const grey = data.images[imageChoice.selectedIndex].voxels, picture = new ImageData(width, height);
    for (let row = 0, out = 0; row < height; row++) {
      for (let column = 0; column < width; column++, out += 4) {
        const at = index * strides[axis] + column * strides[across] + (height - 1 - row) * strides[up];
        const colour = map && map.colours[map.voxels[at]];
        let opacity = colour ? map.opacity : 0;
        if (colour && map.outlined && [strides[across], strides[up]].some(
          (step) => map.voxels[at - step] !== map.voxels[at] || map.voxels[at + step] !== map.voxels[at],
        )) opacity = map.names ? 0.5 : 0.9;
        for (let k = 0; k < 3; k++) {
          picture.data[out + k] = colour ? grey[at] + opacity * (colour[k] - grey[at]) : grey[at];
        }
        picture.data[out + 3] = 255;
      }
    }
    return picture;
  }

  function draw(canvas, axis, voxel, map) {
    const picture = pixels(axis, voxel[axis], map), context = canvas.getContext("2d"), side = canvas.width;
    [buffer.width, buffer.height] = [picture.width, picture.height];
    buffer.getContext("2d").putImageData(picture, 0, 0);
    const [left, top, width, height] = box(axis).map((share) => share * side), [across, up] = planes[axis];
    context.clearRect(0, 0, side, side);
    context.drawImage(buffer, left, top, width, height);
    const x = left + width * (voxel[across] + 0.5) / shape[across];
    const y = top + height * (1 - (voxel[up] + 0.5) / shape[up]);
    // The cross is open in the middle, so that it hides no small finding.
    context.strokeStyle = "rgba(120, 255, 160, 0.6)";
    context.beginPath();
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      context.moveTo(x + dx * side / 25, y + dy * side / 25);
      context.lineTo(x + dx * side, y + dy * side);
    }
    context.stroke();
  }

  // Trilinear interpolation in the coarse warp, whose last axis runs fastest.
  function inMni({ shape: [, ny, nz], step, voxels }) {
    const tenths = new Int16Array(voxels.buffer), sums = [0, 0, 0];
    for (let corner = 0; corner < 8; corner++) {
      const [i, j, k] = cursor.map((at, axis) => Math.floor(at / step) + ((corner >> axis) & 1));
      const weight = [i, j, k].reduce((all, at, axis) => all * (1 - Math.abs(at - cursor[axis] / step)), 0.1);
      sums.forEach((_, axis) => { sums[axis] += weight * tenths[3 * ((i * ny + j) * nz + k) + axis]; });
    }
    return sums.map(Math.round);
  }

  function show() {
    canvases.forEach((canvas, axis) => draw(canvas, axis, cursor, data.maps[mapChoice.selectedIndex]));
    sliders.forEach((slider, axis) => { slider.value = cursor[axis]; });
    const mm = affine.slice(0, 3).map((row) => Math.round(cursor.reduce((sum, i, k) => sum + i * row[k], row[3])));
    const named = data.maps.find((map) => map.names), at = cursor.reduce((sum, i, k) => sum + i * strides[k], 0);
    const parts = [`${mm.join(", ")} mm in the scan`, data.mni && `MNI ${inMni(data.mni).join(", ")}`, named?.names[named.voxels[at]]];
    position.textContent = `At ${parts.filter(Boolean).join("; ")}.`;
  }

  function showLegend() {
    legend.replaceChildren(...(data.maps[mapChoice.selectedIndex]?.legend ?? []).flatMap(([colour, text]) => {
      const swatch = Object.assign(document.createElement("span"), { className: "swatch" });
      swatch.style.background = `rgb(${colour})`;
      return [swatch, `${text} `];
    }));
  }

  canvases.forEach((canvas, axis) => {
    const follow = (event) => {
      const [left, top, width, height] = box(axis);
      const shares = [
        (event.offsetX / canvas.clientWidth - left) / width,
        1 - (event.offsetY / canvas.clientHeight - top) / height,
      ];
      planes[axis].forEach((one, k) => {
        cursor[one] = Math.min(Math.max(Math.floor(shares[k] * shape[one]), 0), shape[one] - 1);
      });
      show();
    };
    canvas.addEventListener("click", follow);
    canvas.addEventListener("pointermove", (event) => event.buttons === 1 && follow(event));
    const move = (event, slices) => {
      if (!slices || document.activeElement !== canvas) return;
      event.preventDefault();
      cursor[axis] = Math.min(Math.max(cursor[axis] + slices, 0), shape[axis] - 1);
      show();
    };
    canvas.addEventListener("keydown", (event) => move(event, keys[event.key]));
    canvas.addEventListener("wheel", (event) => move(event, -Math.sign(event.deltaY)), { passive: false });
    sliders[axis].max = shape[axis] - 1;
    sliders[axis].addEventListener("input", () => { cursor[axis] = sliders[axis].valueAsNumber; show(); });
  });
  for (const button of document.querySelectorAll("[data-voxel]")) {
    button.addEventListener("click", () => {
      cursor = button.dataset.voxel.split(",").map(Number);
      show();
      viewer.scrollIntoView({ block: "nearest" });
    });
  }
  imageChoice.addEventListener("change", show);
  mapChoice.addEventListener("change", () => { showLegend(); show(); });
  showLegend();
  show();
})();
