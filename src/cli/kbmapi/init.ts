import type { Argv } from 'yargs';
import { readPublicKey } from '../../common/crypto/key-files.js';
import type { InitResult } from '../../server/admin/init.js';
import { printJson, printTable, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { dirOption, folderOf, system } from './folder.js';

function describe(dir: string, { database, masterKey, ca, operatorKey, names }: InitResult): void {
  printTable([
    ['Database', database],
    ['Master key', masterKey],
    ['CA, for nodes and kbmctl', ca],
    ...(operatorKey ? [["Operator's key", operatorKey]] : []),
    ['Server names', names.join(', ')],
  ]);
  tell('Keep a copy of the master key away from the backups: no PIN can be read without it.');
  tell(`Next: kbmapi serve --dir ${dir}`);
}

export function initCommand(parser: Argv): void {
  parser.command(
    'init',
    "Make a server's settings, database, master key and certificates",
    (command) =>
      command
        .options({
          dir: dirOption,
          name: {
            type: 'string',
            array: true,
            requiresArg: true,
            describe: 'A name or address that nodes will use',
          },
          database: {
            type: 'string',
            requiresArg: true,
            describe: 'A postgres:// URL or a SQLite file, by default in the folder [KBMAPI_DATABASE]',
          },
          'operator-key': { type: 'string', requiresArg: true, describe: "The first operator's public key" },
          json: jsonOption,
        })
        .example('$0 init --dir /var/lib/kbmapi --name kbm.example.com', 'With SQLite and a new operator key')
        .example(
          '$0 init --dir srv --database postgres:///kbm --operator-key id_ed25519.pub',
          'With PostgreSQL',
        ),
    async (argv) => {
      const dir = folderOf(argv);
      const { initServer } = await import('../../server/admin/init.js');
      const result = await initServer({
        ...system,
        dir,
        names: argv.name ?? [],
        operatorKey: argv.operatorKey === undefined ? undefined : await readPublicKey(argv.operatorKey),
        env: process.env,
        flags: { database: argv.database },
      });
      if (argv.json) printJson(result);
      else describe(dir, result);
    },
  );
}
