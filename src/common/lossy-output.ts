// Output that never holds up a service. pino's own destination throws on a full disk, then tries for ever at exit,
// and is silent for good after one EPIPE.
import { write, writeSync } from 'node:fs';
import { hasCode } from './errors.js';

/** Seconds of a boot storm's log. */
const MAX_WAITING_BYTES = 4 * 1024 * 1024;
const RETRY_MS = 20;
/** How long an exit waits for a reader that takes nothing. */
const PATIENCE_MS = 2000;
const LINE_FEED = 0x0a;

function countLines(bytes: Buffer): number {
  let count = 0;
  for (let at = bytes.indexOf(LINE_FEED); at >= 0; at = bytes.indexOf(LINE_FEED, at + 1)) count++;
  return count;
}

/** Writes lines in the background. Those that cannot be written, or find too many waiting, are dropped and counted. */
export class LossyOutput {
  readonly #descriptor: number;
  readonly #onRecovery: (lost: number) => void;
  #waiting: string[] = [];
  #waitingBytes = 0;
  /** What is left of the lines that were last taken from `#waiting`. */
  #begun = Buffer.alloc(0);
  #state: 'idle' | 'writing' | 'pausing' = 'idle';
  #isMidLine = false;
  #dropped = 0;
  #reported = 0;

  /** `onRecovery` is called once lines get through again. */
  constructor(
    stream: typeof process.stdout | typeof process.stderr,
    onRecovery: (lost: number) => void = () => undefined,
  ) {
    // In making `stream`, Node has seen to it that a full pipe refuses a write and does not block it.
    this.#descriptor = stream.fd;
    this.#onRecovery = onRecovery;
    stream.on('error', () => undefined);
    process.on('exit', () => this.#finish());
  }

  get dropped(): number {
    return this.#dropped;
  }

  /** Whether a write is with the system, which can keep it for ever: on a stopped terminal, or a dead network disk. */
  get isWriting(): boolean {
    return this.#state === 'writing';
  }

  /** `line` ends with a line feed. */
  write(line: string): void {
    if (this.#waitingBytes >= MAX_WAITING_BYTES) {
      this.#dropped++;
      return;
    }
    this.#waiting.push(line);
    this.#waitingBytes += line.length;
    if (this.#state === 'idle') this.#writeMore();
  }

  /** What to write next. */
  #next(): Buffer {
    if (this.#begun.length === 0 && this.#waiting.length > 0) {
      // A line that a full disk cut short must not spoil this one.
      this.#begun = Buffer.from((this.#isMidLine ? '\n' : '') + this.#waiting.join(''));
      [this.#waiting, this.#waitingBytes] = [[], 0];
    }
    return this.#begun;
  }

  #wrote(count: number): void {
    if (count > 0) this.#isMidLine = this.#begun[count - 1] !== LINE_FEED;
    this.#begun = this.#begun.subarray(count);
  }

  #writeMore(): void {
    const bytes = this.#next();
    this.#state = bytes.length > 0 ? 'writing' : 'idle';
    if (bytes.length === 0) return;
    write(this.#descriptor, bytes, (error, count) => {
      if (hasCode(error, 'EAGAIN')) {
        this.#state = 'pausing';
        setTimeout(() => this.#writeMore(), RETRY_MS).unref();
        return;
      }
      if (error) this.#dropBegun();
      else {
        this.#wrote(count);
        this.#reportLosses();
      }
      this.#writeMore();
    });
  }

  #dropBegun(): void {
    // A line feed at the start ends a line that has been counted, or has lost nothing else.
    this.#dropped += countLines(this.#begun.subarray(1));
    this.#begun = Buffer.alloc(0);
  }

  #reportLosses(): void {
    const lost = this.#dropped - this.#reported;
    if (lost === 0 || this.#waitingBytes >= MAX_WAITING_BYTES) return;
    this.#reported = this.#dropped;
    this.#onRecovery(lost);
  }

  /** Writes the rest, for as long as the reader goes on taking it. */
  #finish(): void {
    if (this.#state === 'writing') this.#begun = Buffer.alloc(0);
    this.#state = 'pausing';
    for (let waited = 0; waited < PATIENCE_MS && this.#next().length > 0; ) {
      try {
        this.#wrote(writeSync(this.#descriptor, this.#begun));
        this.#reportLosses();
        waited = 0;
      } catch (error) {
        if (!hasCode(error, 'EAGAIN')) return;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, RETRY_MS);
        waited += RETRY_MS;
      }
    }
  }
}
