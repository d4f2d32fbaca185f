import { durableWrites } from '../../src/volume/file-volume.js';

export class PowerCut extends Error {}

/**
 * Cuts the power at one point, counted from 0: point 2n is before write n, and point 2n + 1 is after it with the
 * reply lost. Nothing works after the cut. With no point it only counts.
 */
export function cutAt(point = Number.POSITIVE_INFINITY) {
  const cutter = {
    points: 0,
    happened: false,
    async write(perform) {
      pass();
      const result = await perform();
      pass();
      return result;
    },
  };
  function pass() {
    if (cutter.happened || cutter.points++ === point) {
      cutter.happened = true;
      throw new PowerCut(`power cut at point ${point}`);
    }
  }
  return cutter;
}

/** A CommandRunner whose writes go through `cutter.write`. */
export const cuttingRunner = (run, cutter) => async (command) => {
  if (cutter.happened) throw new PowerCut('the power is off');
  return command.writes ? cutter.write(() => run(command)) : run(command);
};

/** The same for the second argument of FileVolume. */
export const cuttingFiles = (cutter) => ({
  write: (path, text) => cutter.write(() => durableWrites.write(path, text)),
  remove: (path) => cutter.write(() => durableWrites.remove(path)),
});

/** A CommandRunner that lists what it is given in `commands`. */
export function recordingRunner(run) {
  const recorder = (command) => {
    recorder.commands.push(command);
    return run(command);
  };
  recorder.commands = [];
  return recorder;
}
