import type { Argv } from 'yargs';
import { Crypttab } from '../../agent/boot/crypttab.js';
import { decommission, unenroll } from '../../agent/enrolment/removal.js';
import { earlyVolumes } from '../../agent/images/early.js';
import { MARKER } from '../../agent/images/machine.js';
import { surveyMachine } from '../../volume/discover.js';
import { isSameVolume } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { resolveVolumes } from '../shared/node.js';
import { printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { allVolumes, type GlobalFlags, type Node, openNode } from './context.js';
import { thisHost } from './findings.js';

interface Flags extends GlobalFlags {
  volumes: string[] | undefined;
  yes: boolean | undefined;
  json: boolean | undefined;
}

async function tellWhatStillNames({ settings }: Node, volume: Volume): Promise<void> {
  const crypttab = new Crypttab();
  // Not by UUID, which a copy shares with the volume whose line must stay.
  for (const line of await crypttab.volumes().catch(() => [])) {
    if (await isSameVolume(line.volume, volume))
      tell(`Left to do: remove "${line.name}" from ${crypttab.path}, or give it the key file none.`);
  }
  for (const listed of resolveVolumes(settings.volumes ?? [])) {
    if (await isSameVolume(listed, volume))
      tell(`Left to do: remove ${listed.name} from "volumes" in kbmd's settings, and restart kbmd.`);
  }
}

async function tellIfImagesAreIdle(): Promise<void> {
  const { crypttab, machine } = thisHost();
  if (!machine.has(MARKER) || (await earlyVolumes(crypttab, machine)).some(({ isEnrolled }) => isEnrolled))
    return;
  tell("Left to do: run 'kbmadm initramfs remove', since kbm now opens no volume in the initramfs.");
}

async function runUnenroll(flags: Flags & { 'lose-data': boolean | undefined }): Promise<void> {
  const node = await openNode(flags);
  const volumes = await node.volumes(flags.volumes);
  const changed = await unenroll(node.context, volumes, {
    loseData: flags['lose-data'] === true,
    confirm: (question) => confirm(question, flags.yes),
  });
  for (const volume of volumes) {
    if (!changed.includes(volume)) tell(`${volume.name} is not enrolled, so there was nothing to remove`);
    await tellWhatStillNames(node, volume);
  }
  await tellIfImagesAreIdle();
  if (flags.json) printJson({ changed: changed.length > 0, unenrolled: changed.map(({ name }) => name) });
}

async function runDecommission(flags: Flags): Promise<void> {
  const node = await openNode(flags);
  const guid = await decommission(node.context, await node.volumes(flags.volumes), {
    // The settings may leave out a disk, and a search finds no image or file.
    known: async () => [...resolveVolumes(node.settings.volumes ?? []), ...(await surveyMachine()).volumes],
    async confirm(question) {
      for (const { name, description } of (await surveyMachine()).copies)
        tell(`${name} is ${description}. If it has an ebox of its own, the holders can still open it.`);
      await confirm(question, flags.yes);
    },
  });
  tell(
    guid
      ? `Deleted card ${guid} from the server`
      : 'Nothing is left to do: the server knows no card that is here',
  );
  tell("To use the card again, erase it with 'kbmadm card reset'.");
  await tellIfImagesAreIdle();
  if (flags.json) printJson({ guid: guid ?? null, changed: guid !== undefined });
}

export function removalCommands(parser: Argv<GlobalFlags>): void {
  parser.command(
    ['unenroll <volumes..>', 'unenrol'],
    "Take kbm's key off these volumes, and leave the rest of the node as it is",
    (command) =>
      command
        .positional('volumes', { type: 'string', array: true, demandOption: true })
        .option('lose-data', { type: 'boolean', describe: "Go on even if kbm's key is a volume's last" })
        .options({ yes: yesOption, json: jsonOption })
        .example('$0 unenroll /dev/sda3', 'Go back to its passphrase')
        .example('$0 unenroll /dev/sdb --lose-data', 'Before the disk is thrown away'),
    (flags) => runUnenroll(flags),
  );

  parser.command(
    'decommission [volumes..]',
    "Destroy the keys of all the node's volumes, and delete the card from the server",
    (command) =>
      command
        .positional('volumes', allVolumes)
        .options({ yes: yesOption, json: jsonOption })
        .example('$0 decommission', ''),
    (flags) => runDecommission(flags),
  );
}
