// The part of an enrolment that is about the next boot.
import { type LinePlan, planCrypttabLine, writeCrypttabLine } from '../../agent/boot/crypttab-line.js';
import { leftBeforeBoot } from '../../agent/doctor/doctor.js';
import type { Finding } from '../../agent/doctor/finding.js';
import type { Volume } from '../../volume/volume.js';
import { printTable, tell } from '../shared/output.js';
import type { Node } from './context.js';
import { findingRows, thisHost } from './findings.js';

export const crypttabOption = {
  type: 'string',
  requiresArg: true,
  describe: "Write the volume's line in crypttab, with this name",
} as const;

export async function planLine(name: string | undefined, volumes: Volume[]): Promise<LinePlan | undefined> {
  return name === undefined ? undefined : planCrypttabLine(thisHost().crypttab, name, volumes);
}

export async function writeLine(plan: LinePlan): Promise<boolean> {
  const line = await writeCrypttabLine(plan, thisHost().run);
  const where = `the line "${line.name}" in ${plan.crypttab.path}`;
  tell(line.changed ? `Wrote ${where}` : `The volume has ${where} already`);
  if (line.name !== plan.name)
    tell(`The line keeps its name, which fstab may use, and is not called "${plan.name}".`);
  return line.changed;
}

export async function tellWhatIsLeft({ settings }: Node, enrolled: Volume[]): Promise<Finding[]> {
  const left = await leftBeforeBoot(settings, enrolled, thisHost());
  if (left.length > 0) tell('Left to do before the next boot:');
  printTable(left.flatMap(findingRows), tell);
  if (enrolled.some(({ canChangeKey }) => canChangeKey)) tell("Run 'kbmadm doctor' before you reboot.");
  return left;
}
