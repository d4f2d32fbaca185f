import type { Argv } from 'yargs';
import { plural } from '../../common/text.js';
import { keyFilesOption, operatorArgument, readOperatorKeys } from '../shared/operator-arguments.js';
import { print, printJson, printOutcome, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { dirOption, openFolder } from './folder.js';

const NAME = { ...operatorArgument, demandOption: true } as const;
const ADD_EXAMPLE = '$0 operator add --dir /var/lib/kbmapi ops-1 --key id_ed25519.pub';

function addCommand(group: Argv): void {
  group.command(
    'add <name>',
    'Add an admin, or make an operator one. Keys are added to those they have',
    (command) =>
      command
        .positional('name', NAME)
        .options({ dir: dirOption, key: keyFilesOption, json: jsonOption })
        .example(ADD_EXAMPLE, ''),
    async (argv) => {
      const { makeAdmin } = await import('../../server/admin/operators.js');
      const keys = await readOperatorKeys(argv.key);
      const admin = await makeAdmin(await openFolder(argv), argv.name, keys);
      if (argv.json) printJson(admin);
      else
        print(
          `${admin.changed ? '' : 'Nothing changed: '}${admin.name} is an admin with ${plural(admin.keys.length, 'key')}.`,
        );
      if (admin.enrolled)
        tell(
          `Their authenticator is still in force. If it is lost: kbmapi operator reset-totp ${admin.name}`,
        );
    },
  );
}

function resetCommand(group: Argv): void {
  group.command(
    'reset-totp <name>',
    "Remove an operator's lost authenticator, and any delay with it",
    (command) =>
      command
        .positional('name', NAME)
        .options({ dir: dirOption, yes: yesOption, json: jsonOption })
        .example('$0 operator reset-totp --dir /var/lib/kbmapi ops-1', ''),
    async (argv) => {
      const { resetAuthenticator } = await import('../../server/admin/operators.js');
      const folder = await openFolder(argv);
      await confirm(`Remove ${argv.name}'s authenticator, and their tokens above the role viewer?`, argv.yes);
      const { name, changed } = await resetAuthenticator(folder, argv.name);
      printOutcome(argv.json, changed, `${name} has no authenticator now.`, { name });
      tell('They can enrol a new one with "kbmctl operator totp".');
    },
  );
}

export function operatorCommand(parser: Argv): void {
  parser.command('operator', 'Get back in when no admin can, while servers are running or not', (group) => {
    addCommand(group);
    resetCommand(group);
    return group.example(ADD_EXAMPLE, '').demandCommand(1, 'a command is needed');
  });
}
