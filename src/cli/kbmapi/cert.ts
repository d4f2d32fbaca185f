import type { Argv } from 'yargs';
import type { Reissue } from '../../server/admin/reissue.js';
import { print, printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { dirOption, folderOf, openFolder } from './folder.js';

const namesOption = (describe: string) =>
  ({ type: 'string', array: true, requiresArg: true, describe }) as const;

function describe({ changed, certificate, names, removed, expires }: Reissue): void {
  const what = `for ${names.join(', ')}, until ${expires.slice(0, 10)}`;
  print(changed ? `Wrote ${certificate}, ${what}.` : `Nothing changed: ${certificate} is already ${what}.`);
  if (removed.length > 0)
    tell(`A node that knows this server only as ${removed.join(' or ')} will not boot.`);
  if (changed) tell('A running server takes it up on SIGHUP: systemctl reload kbmapi');
}

export function certCommand(parser: Argv): void {
  parser.command(
    'cert',
    'Issue a new server certificate from the same CA, keeping the names that it has',
    (command) =>
      command
        .options({
          dir: dirOption,
          name: namesOption('A name or address to add'),
          'remove-name': namesOption('A name or address that no node uses any longer'),
          json: jsonOption,
        })
        .example('$0 cert --dir /var/lib/kbmapi --name kbm2.example.com', 'Nodes need no new CA'),
    async (argv) => {
      const { reissueCertificate } = await import('../../server/admin/reissue.js');
      const result = await reissueCertificate(await openFolder(argv), {
        dir: folderOf(argv),
        add: argv.name ?? [],
        remove: argv.removeName ?? [],
      });
      if (argv.json) printJson(result);
      else describe(result);
    },
  );
}
