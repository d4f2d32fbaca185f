import { createInterface, type Interface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';

const PASTE_GAP_MS = 150;

/** Standard input, a line at a time. */
export class InputLines {
  #reader: Interface | undefined;
  readonly #lines: string[] = [];
  #ended = false;
  #wake: (() => void) | undefined;

  /** Undefined at the end of input. */
  async next(): Promise<string | undefined> {
    while (this.#lines.length === 0 && !this.#ended) {
      this.#reader ??= this.#open();
      this.#reader.resume();
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    // So that an endless input is not read ahead.
    this.#reader?.pause();
    return this.#lines.shift();
  }

  /** Otherwise the lines after a pasted message would answer the next question, or reach the shell. */
  async skipRestOfPaste(): Promise<void> {
    if (!process.stdin.isTTY || !this.#reader) return;
    // Raw mode hands over a last line that has no line feed.
    process.stdin.setRawMode(true);
    this.#reader.resume();
    await setTimeout(PASTE_GAP_MS);
    process.stdin.setRawMode(false);
    this.close();
    this.#lines.length = 0;
  }

  /** Lets go of the keyboard, for a PIN prompt. `next` takes it again. */
  releaseKeyboard(): void {
    if (process.stdin.isTTY) this.close();
  }

  close(): void {
    this.#reader?.off('close', this.#end).close();
    this.#reader = undefined;
  }

  #open(): Interface {
    return createInterface({ input: process.stdin, terminal: false, crlfDelay: Infinity })
      .on('line', (line) => {
        // UTF-16 from a file arrives with a zero beside each ASCII character.
        this.#lines.push(line.replaceAll('\0', ''));
        this.#wake?.();
      })
      .on('close', this.#end);
  }

  readonly #end = () => {
    this.#ended = true;
    // Node 24 throws if a closed reader is paused.
    this.#reader = undefined;
    this.#wake?.();
  };
}
