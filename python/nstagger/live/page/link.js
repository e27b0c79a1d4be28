// The connection to the server. messages.py describes what passes over it.

function decoded(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const text = new TextDecoder().decode(new Uint8Array(buffer, 4, length));
  const floats = new Float32Array(buffer, 4 + length);
  return JSON.parse(text, (_, value) =>
    value?.floats ? floats.subarray(value.floats[0], value.floats[0] + value.floats[1]) : value);
}

export class Link {
  #socket;

  /** The server sends no further frame until it hears that the last was painted. */
  constructor(onFrame, onOpen, onClose) {
    this.#socket = new WebSocket(`ws://${location.host}/socket`);
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = onOpen;
    this.#socket.onmessage = (event) => onFrame(decoded(event.data));
    this.#socket.onclose = (event) => onClose(event.reason);
  }

  send(text) {
    if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(text);
  }
}

export async function post(address, body) {
  const response = await fetch(address, { method: "POST", body }).catch(() => {
    throw new Error(`${body.name ?? "The scene"} could not be sent. Is ${body.name ? "it a file, and is " : ""}nstagger live still running?`);
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export function packed(mask) {
  const bytes = new Uint8Array(Math.ceil(mask.length / 8));
  mask.forEach((bit, i) => { bytes[i >> 3] |= bit << (7 - (i & 7)); });
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

export function unpacked(text, count) {
  const bytes = atob(text);
  return new Uint8Array(count).map((_, i) => (bytes.charCodeAt(i >> 3) >> (7 - (i & 7))) & 1);
}
