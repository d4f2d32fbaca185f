/** A queue in which sources take turns, so that a long line from one delays another by a single item. */
export class FairQueue<Item> {
  /** In the order of their turns. */
  readonly #lines = new Map<string, Set<Item>>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  add(source: string, item: Item): void {
    this.#lines.set(source, (this.#lines.get(source) ?? new Set<Item>()).add(item));
    this.#size++;
  }

  /** False if it was not in the queue. */
  delete(source: string, item: Item): boolean {
    const line = this.#lines.get(source);
    if (!line?.delete(item)) return false;
    if (line.size === 0) this.#lines.delete(source);
    this.#size--;
    return true;
  }

  shift(): Item | undefined {
    for (const [source, line] of this.#lines) {
      for (const item of line) {
        this.delete(source, item);
        if (this.#lines.delete(source)) this.#lines.set(source, line);
        return item;
      }
    }
    return undefined;
  }
}
