// What doctor shares with the commands that make some of its checks.
import { Crypttab } from '../../agent/boot/crypttab.js';
import type { Host } from '../../agent/doctor/doctor.js';
import type { Finding } from '../../agent/doctor/finding.js';
import { Machine } from '../../agent/images/machine.js';
import { runCommand } from '../../volume/runner.js';
import { printTable, tell } from '../shared/output.js';

export const thisHost = (): Host => ({ crypttab: new Crypttab(), run: runCommand, machine: new Machine() });

export const describeFinding = ({ subject, message }: Finding) =>
  subject === null || message.startsWith(subject) ? message : `${subject}: ${message}`;

/** For `printTable`. The fix has a row of its own. */
export function findingRows(finding: Finding): string[][] {
  const { state, check, fix } = finding;
  const row = [state === 'failed' ? 'FAILED' : state, check, describeFinding(finding)];
  return fix === null ? [row] : [row, ['', '', `Fix: ${fix}`]];
}

export function tellLeft(left: Finding[]): void {
  if (left.length > 0) tell('Left to do before the next boot:');
  printTable(left.flatMap(findingRows), tell);
}
