/** How much of something each source, and all of them together, may hold at one time. */
export class Allowance {
  readonly #held = new Map<string, number>();
  #total = 0;

  constructor(private readonly limits: { each: number; total: number }) {}

  isUsedUp(source: string): boolean {
    return this.#total >= this.limits.total || (this.#held.get(source) ?? 0) >= this.limits.each;
  }

  /** Returns the function that gives it back. */
  hold(source: string, amount = 1): () => void {
    this.#add(source, amount);
    return () => this.#add(source, -amount);
  }

  #add(source: string, amount: number): void {
    const held = (this.#held.get(source) ?? 0) + amount;
    this.#total += amount;
    if (held === 0) this.#held.delete(source);
    else this.#held.set(source, held);
  }
}
