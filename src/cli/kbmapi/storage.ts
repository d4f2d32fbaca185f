import type { Argv } from 'yargs';
import { UsageError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import type { Rotation } from '../../server/admin/rotate-master-key.js';
import { print, printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { fileArgument, jsonOption, yesOption } from '../shared/run.js';
import { dirOption, openFolder } from './folder.js';

function backupPath({ file }: { file: string }): string {
  if (file === '-' || file === '') throw new UsageError('a backup must be a file with a name');
  return file;
}

export function backupCommand(parser: Argv): void {
  parser.command(
    'backup <file>',
    'Copy the database to a new file, while servers are running',
    (command) =>
      fileArgument(command, 'file', 'Where to write it')
        .options({ dir: dirOption, json: jsonOption })
        .example('$0 backup --dir /var/lib/kbmapi kbm-monday.backup', 'It holds no key: keep the folder too'),
    async (argv) => {
      const { backUp } = await import('../../server/admin/backup.js');
      const summary = await backUp(await openFolder(argv), backupPath(argv));
      if (argv.json) printJson(summary);
      else if (!summary.changed)
        print(`Nothing changed: ${argv.file} is a backup of the database as it is now.`);
      else
        print(
          `Wrote ${plural(summary.cards, 'card')} to ${argv.file}. It needs the master key ${summary.keyId}.`,
        );
    },
  );
}

export function restoreCommand(parser: Argv): void {
  parser.command(
    'restore <file>',
    'Replace the database with a backup',
    (command) =>
      fileArgument(command, 'file', 'The backup')
        .options({
          dir: dirOption,
          'master-key': {
            type: 'string',
            requiresArg: true,
            describe: 'The master key that the backup was made under, if it is not in the folder',
          },
          yes: yesOption,
          json: jsonOption,
        })
        .example('$0 restore --dir /var/lib/kbmapi kbm-monday.backup', 'Go back to that backup'),
    async (argv) => {
      const { restore } = await import('../../server/admin/restore.js');
      const summary = await restore(await openFolder(argv), {
        path: backupPath(argv),
        masterKey: argv.masterKey,
        confirmOverwrite: (database) =>
          confirm(
            `Replace all of ${database}? The PINs of cards registered since the backup will be lost.`,
            argv.yes,
          ),
      });
      if (argv.json) printJson(summary);
      else if (!summary.changed)
        print(`Nothing changed: the database is as restored from the backup of ${summary.created}.`);
      else print(`Restored ${plural(summary.cards, 'card')} from the backup of ${summary.created}.`);
      if (!summary.changed) return;
      if (summary.policiesKept)
        tell(`${plural(summary.policiesKept, 'card')} kept a stricter policy than the backup has.`);
      const verb = summary.policiesKept === null ? 'repeat' : 'check';
      tell(`Before nodes reach the server: ${verb} the locks and policies set since the backup.`);
      tell('Repeat the removals of cards and operators, and the withdrawals of vouches, made since then.');
      tell("Nodes keep the holders that they have. 'kbmctl recovery ahead' shows which need your word.");
    },
  );
}

function describeRotation({ outcome, keyId, path, retired, changed }: Rotation): void {
  if (outcome === 'prepared') {
    print(`${changed ? 'The' : 'Nothing changed: the'} next master key, ${keyId}, is in ${path}.`);
    tell('Copy it to the same place on every other server, then run this command again without --prepare.');
    return;
  }
  const what =
    outcome === 'rotated' ? 'The database is now' : 'Finished an earlier rotation. The database is';
  print(`${what} sealed under the master key ${keyId}, in ${path}.`);
  tell('Keep a copy of it. Servers with other folders answer 503 until they have it too.');
  if (retired) tell(`Only older backups need ${retired}: move it away from this machine.`);
}

export function rotateCommand(parser: Argv): void {
  parser.command(
    'rotate-master-key',
    'Seal every secret again under a new master key, while servers are running',
    (command) =>
      command
        .options({
          dir: dirOption,
          prepare: {
            type: 'boolean',
            describe: 'Only make the new key, to be copied to the other servers first',
          },
          json: jsonOption,
        })
        .example('$0 rotate-master-key --dir /var/lib/kbmapi', 'If it is interrupted, run it again'),
    async (argv) => {
      const { rotateMasterKey } = await import('../../server/admin/rotate-master-key.js');
      const rotation = await rotateMasterKey(await openFolder(argv), { prepare: argv.prepare });
      if (argv.json) printJson(rotation);
      else describeRotation(rotation);
    },
  );
}
