import type { VolumeFailure } from '../../agent/rotation/sync.js';
import { explain, messageOf, UsageError } from '../../common/errors.js';
import { tell } from '../shared/output.js';
import { reportError } from '../shared/run.js';

/** Says each cause once, with the volumes that it stopped, and makes the command fail. */
export function reportFailures(failures: readonly VolumeFailure[]): void {
  const byCause = new Map<string, VolumeFailure[]>();
  for (const failure of failures) {
    if (failure.error instanceof UsageError) throw failure.error;
    const cause = messageOf(failure.error);
    byCause.set(cause, [...(byCause.get(cause) ?? []), failure]);
  }
  for (const [cause, stopped] of byCause) {
    reportError('kbmadm', stopped[0]?.error);
    const unnamed = stopped
      .map(({ volume }) => volume.name)
      .filter((name) => !cause.includes(name.replace(/^\w+:/, '')));
    if (unnamed.length > 0) tell(`This stopped ${unnamed.join(', ')}.`);
    process.exitCode = 1;
  }
}

export const failuresJson = (failures: readonly VolumeFailure[]) =>
  failures.map(({ volume, error }) => ({ volume: volume.name, error: explain(error) }));
