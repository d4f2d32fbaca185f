import type { KbmapiClient } from '../../client/client.js';
import { UsageError } from '../../common/errors.js';
import { parseSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { plural } from '../../common/text.js';
import { ROLES } from '../../protocol/roles.js';
import type { Operator } from '../../protocol/schemas/operators.js';
import { keyFilesOption, operatorArgument, readOperatorKeys } from '../shared/operator-arguments.js';
import { print, printJson } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { command, REMOVE_ALIASES, skipQuestionOption } from './command.js';
import { connect } from './connection.js';
import { FINGERPRINT } from './identity.js';
import { listOptions, printList } from './listing.js';

const NAME = { ...operatorArgument, demandOption: true } as const;

export const roleOption = (describe: string) => ({ type: 'string', choices: ROLES, describe }) as const;

function printOperator(operator: Operator, json: boolean | undefined): void {
  const { name, role, keys, enrolled } = operator;
  if (json) printJson(operator, 0);
  else
    print(
      `${name} has the role ${role}, ${plural(keys.length, 'key')} and ${enrolled ? 'an' : 'no'} authenticator.`,
    );
}

const add = command({
  usage: 'add <name>',
  aliases: ['create'],
  describe: 'Add an operator',
  example: 'operator add ops-1 --role approver --key id_ed25519.pub',
  options: (parser) =>
    parser.positional('name', NAME).options({
      role: { ...roleOption('What they may do'), default: 'viewer' as const },
      key: { ...keyFilesOption, demandOption: true },
      json: jsonOption,
    }),
  async run(argv) {
    const keys = await readOperatorKeys(argv.key);
    const client = await connect(argv, 'operator');
    printOperator(await client.operators.add({ name: argv.name, role: argv.role, keys }), argv.json);
  },
});

async function* tableRows(client: KbmapiClient) {
  for await (const { keys, ...operator } of client.operators.list()) {
    const fingerprints = keys.map(({ fingerprint }) => fingerprint).join(',');
    yield { ...operator, totp: operator.enrolled ? 'yes' : 'no', keys: fingerprints };
  }
}

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List the operators',
  example: 'operator list',
  options: (parser) => listOptions(parser),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const rows: AsyncIterable<Record<string, unknown>> = argv.json
      ? client.operators.list()
      : tableRows(client);
    await printList(rows, { columns: ['name', 'role', 'totp', 'keys'], long: ['created', 'enrolled'] }, argv);
  },
});

const whoami = command({
  usage: 'whoami',
  describe: 'Show the operator whose key or token is in use',
  example: 'operator whoami',
  options: (parser) => parser.option('json', jsonOption),
  run: async (argv) => printOperator(await (await connect(argv, 'operator')).operators.self(), argv.json),
});

async function fingerprintsOf(keys: readonly string[] = []): Promise<string[]> {
  const inFiles = await readOperatorKeys(keys.filter((key) => !FINGERPRINT.test(key)));
  return [
    ...keys.filter((key) => FINGERPRINT.test(key)),
    ...inFiles.map((key) => sshFingerprint(parseSshKey(key))),
  ];
}

const update = command({
  usage: 'update <name>',
  describe: "Change an operator's role or keys. Everybody may change their own keys",
  example: 'operator update ops-1 --add-key new.pub --remove-key old.pub',
  options: (parser) =>
    parser.positional('name', NAME).options({
      role: roleOption('The new role'),
      'add-key': keyFilesOption,
      'remove-key': { ...keyFilesOption, describe: "A key's fingerprint or file; may be repeated" },
      yes: skipQuestionOption,
      json: jsonOption,
    }),
  async run(argv) {
    const { name, role } = argv;
    const [add_keys, remove_keys] = [
      await readOperatorKeys(argv.addKey),
      await fingerprintsOf(argv.removeKey),
    ];
    if (!role && add_keys.length + remove_keys.length === 0)
      throw new UsageError('give --role, --add-key or --remove-key');
    const client = await connect(argv, 'operator');
    if (remove_keys.length > 0) {
      const keys = plural(remove_keys.length, 'key');
      await confirm(`Remove ${keys} of ${name}? A token ends with the key that made it.`, argv.yes);
    }
    printOperator(await client.operators.update(name, { role, add_keys, remove_keys }), argv.json);
  },
});

const remove = command({
  usage: 'remove <name>',
  aliases: REMOVE_ALIASES,
  describe: 'Remove an operator, with their keys, tokens and authenticator',
  example: 'operator remove ops-1',
  options: (parser) => parser.positional('name', NAME).option('yes', skipQuestionOption),
  async run(argv) {
    const client = await connect(argv, 'operator');
    await confirm(`Remove the operator ${argv.name}, with their keys and tokens?`, argv.yes);
    await client.operators.remove(argv.name);
    print(`Removed the operator ${argv.name}.`);
  },
});

export const operatorCommands = [add, list, whoami, update, remove];
