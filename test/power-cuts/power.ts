import { PowerCut } from '../support/volume-cuts.js';

/** A moment at which the power can go: before an APDU, request or write, or after it with the reply lost. */
export interface Point {
  kind: 'APDU' | 'request' | 'write';
  /** From 0, among the points of one run. */
  index: number;
  name: string;
}

/** The node's power for one run. `cutsAt` sees every point, and cuts by returning true. Nothing works after a cut. */
export function powerSupply(cutsAt: (point: Point) => boolean | void = () => false) {
  let [index, busy] = [0, false];
  const power = {
    cut: undefined,
    /** Two steps at once would have orders that no list of points covers. */
    overlapped: false,

    requireOn() {
      if (power.cut) throw new PowerCut(`the power went at ${power.cut.name}`);
    },

    async step(kind, what, perform) {
      power.overlapped ||= busy;
      pass(kind, `before ${what}`);
      busy = true;
      const result = await perform().finally(() => (busy = false));
      pass(kind, `after ${what}`);
      return result;
    },
  };
  function pass(kind, name) {
    power.requireOn();
    const point = { kind, index, name: `point ${index++}, ${name}` };
    if (cutsAt(point)) power.cut = point;
    power.requireOn();
  }
  return power;
}
