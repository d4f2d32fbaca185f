import type { Argv } from 'yargs';
import { isFailure } from '../../agent/doctor/finding.js';
import { defaultLockFile, fileLock } from '../../agent/host/lock.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { earlyVolumes } from '../../agent/images/early.js';
import { stage } from '../../agent/images/stage.js';
import { type ImageWork, removeFromImages, updateImages } from '../../agent/images/update.js';
import { systemClock } from '../../common/clock.js';
import { plural } from '../../common/text.js';
import { settingsFrom } from '../shared/node.js';
import { printOutcome, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import type { GlobalFlags } from './context.js';
import { tellLeft, thisHost } from './findings.js';

export const imageWork = ({ lockFile = defaultLockFile() }: NodeSettings): ImageWork => ({
  ...thisHost(),
  progress: tell,
  lock: fileLock(`${lockFile}.initramfs`, { clock: systemClock, progress: tell }),
});

async function begin(flags: GlobalFlags) {
  const work = imageWork(await settingsFrom(flags));
  return { work, early: await earlyVolumes(work.crypttab, work.machine) };
}

export function initramfsCommands(parser: Argv<GlobalFlags>): void {
  parser.command('initramfs', 'Put kbm in the images that open the root volume, or take it out', (group) =>
    group
      .command(
        'update',
        "Rebuild and check each kernel's image, unless it is up to date",
        (command) =>
          command
            .option('force', { type: 'boolean', describe: 'Rebuild even those that are up to date' })
            .option('json', jsonOption)
            .example('$0 initramfs update', 'After a change of server, CA or network'),
        async (flags) => {
          const { work, early } = await begin(flags);
          const { changed, rebuilt, left } = await updateImages(work, early, flags.force === true);
          const sentence = changed
            ? `Rebuilt ${plural(rebuilt.length, 'image')}.`
            : 'no image in /boot needs rebuilding.';
          printOutcome(flags.json, changed, sentence, { rebuilt, left });
          tellLeft(left);
          if (left.some(isFailure)) process.exitCode = 1;
        },
      )
      .command(
        'remove',
        'Rebuild the images without kbm, so that the boot asks for a passphrase',
        (command) => command.options({ yes: yesOption, json: jsonOption }).example('$0 initramfs remove', ''),
        async (flags) => {
          const { work, early } = await begin(flags);
          const { changed, rebuilt } = await removeFromImages(work, early, (text) =>
            confirm(text, flags.yes),
          );
          printOutcome(flags.json, changed, 'kbm is in no image in /boot, and new ones will not hold it.', {
            rebuilt,
          });
        },
      )
      // For the hooks.
      .command(
        'stage <destdir>',
        false,
        (command) => command.positional('destdir', { type: 'string', demandOption: true }),
        (flags) => {
          const { machine, crypttab } = thisHost();
          return stage(machine, crypttab, flags.destdir);
        },
      )
      .example('$0 initramfs update', '')
      .demandCommand(1, 'name a command'),
  );
}
