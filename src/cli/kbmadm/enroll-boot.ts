// The part of an enrolment that is about the next boot.
import { type LinePlan, planCrypttabLine, writeCrypttabLine } from '../../agent/boot/crypttab-line.js';
import { leftBeforeBoot } from '../../agent/doctor/doctor.js';
import { about, type Finding } from '../../agent/doctor/finding.js';
import { checkUnenrolled } from '../../agent/doctor/initramfs.js';
import { earlyVolumes, hasPassphrase } from '../../agent/images/early.js';
import { updateImages } from '../../agent/images/update.js';
import { hasCode, KbmError } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import { tell } from '../shared/output.js';
import type { Node } from './context.js';
import { tellLeft, thisHost } from './findings.js';
import { imageWork } from './initramfs.js';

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
  if (plan.isEarly) {
    tell(`${plan.crypttab.path} is left as it is: in the initramfs, kbm answers the passphrase prompt.`);
    return false;
  }
  const where = `the line "${line.name}" in ${plan.crypttab.path}`;
  tell(line.changed ? `Wrote ${where}` : `The volume has ${where} already`);
  if (line.name !== plan.name)
    tell(`The line keeps its name, which fstab may use, and is not called "${plan.name}".`);
  return line.changed;
}

/** Puts kbm in the images, if one of these volumes is opened there. */
export async function updateImagesFor(
  { settings }: Node,
  enrolled: Volume[],
): Promise<{ changed: boolean; left: Finding[] }> {
  const { crypttab, machine } = thisHost();
  const early = await earlyVolumes(crypttab, machine, enrolled);
  const ours = early.filter(({ volume }) => enrolled.includes(volume));
  if (ours.length === 0) return { changed: false, left: [] };
  try {
    const { changed, left } = await updateImages(imageWork(settings), early, false);
    return { changed, left: [...left, ...(await checkUnenrolled(early))] };
  } catch (cause) {
    if (hasCode(cause, 'NoGenerator', 'NoHook'))
      return { changed: false, left: [about('initramfs').error(cause)] };
    for (const { volume } of ours)
      tell(
        `${volume.name} is enrolled${(await hasPassphrase(volume)) ? ', and its passphrase still opens it' : ''}.`,
      );
    if (!(cause instanceof KbmError)) throw cause;
    const again = cause.hint?.includes('initramfs update') ? [] : ["Then run 'kbmadm initramfs update'."];
    const hint = [cause.hint ?? 'Mend that.', ...again].join(' ');
    throw new KbmError(cause.code, `the initramfs is not ready: ${cause.message}`, { hint, cause });
  }
}

export async function tellWhatIsLeft(
  { settings }: Node,
  enrolled: Volume[],
  more: Finding[] = [],
): Promise<Finding[]> {
  const left = [...(await leftBeforeBoot(settings, enrolled, thisHost())), ...more];
  tellLeft(left);
  if (enrolled.some(({ canChangeKey }) => canChangeKey)) tell("Run 'kbmadm doctor' before you reboot.");
  return left;
}
