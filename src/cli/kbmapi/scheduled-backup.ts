import type { Argv } from 'yargs';
import { plural } from '../../common/text.js';
import { print, printJson } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { dirOption, openFolder } from './folder.js';

export function scheduledBackupCommand(parser: Argv): void {
  parser.command(
    'scheduled-backup',
    'Add a dated backup to the "backupFolder", then thin the older ones there',
    (command) =>
      command
        .options({ dir: dirOption, json: jsonOption })
        .example('$0 scheduled-backup --dir /var/lib/kbmapi', 'Into /var/lib/kbmapi-backups'),
    async (argv) => {
      const { backUpAndThin } = await import('../../server/admin/scheduled-backup.js');
      const result = await backUpAndThin(await openFolder(argv));
      if (argv.json) return printJson(result);
      print(
        `Wrote ${plural(result.cards, 'card')} to ${result.file}. It needs the master key ${result.keyId}.`,
      );
      for (const path of result.removed) print(`Removed ${path}.`);
    },
  );
}
