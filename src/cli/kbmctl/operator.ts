import type { KbmapiClient } from '../../client/client.js';
import { UsageError } from '../../common/errors.js';
import { parseSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { plural } from '../../common/text.js';
import { ROLES } from '../../protocol/roles.js';
import type { Operator } from '../../protocol/schemas/operators.js';
import { keyFilesOption, operatorArgument, readOperatorKeys } from '../shared/operator-arguments.js';
import { print, printJson, printOutcome } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { command, REMOVE_ALIASES, skipQuestionOption } from './command.js';
import { connect } from './connection.js';
import { FINGERPRINT } from './identity.js';
import { listOptions, printList } from './listing.js';
import { findIn, lastRecord } from './repeats.js';

const NAME = { ...operatorArgument, demandOption: true } as const;

export const roleOption = (describe: string) => ({ type: 'string', choices: ROLES, describe }) as const;

const describeOperator = ({ name, role, keys, enrolled }: Operator) =>
  `${name} has the role ${role}, ${plural(keys.length, 'key')} and ${enrolled ? 'an' : 'no'} authenticator.`;

export const findOperator = (client: KbmapiClient, name: string) =>
  findIn(client.operators.list(), (each) => each.name === name);

const fingerprintOf = (key: string) => sshFingerprint(parseSshKey(key));
const hasKey = ({ keys }: Operator, fingerprint: string) =>
  keys.some((key) => key.fingerprint === fingerprint);

const hasAll = (operator: Operator, role: Operator['role'] | undefined, keys: string[]) =>
  (role ?? operator.role) === operator.role && keys.every((key) => hasKey(operator, fingerprintOf(key)));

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
    const { name, role } = argv;
    const known = await findOperator(client, name);
    const isDone = known !== undefined && hasAll(known, role, keys);
    const operator = isDone ? known : await client.operators.add({ name, role, keys });
    printOutcome(argv.json, !isDone, describeOperator(operator), operator);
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
  async run(argv) {
    const operator = await (await connect(argv, 'operator')).operators.self();
    if (argv.json) printJson(operator, 0);
    else print(describeOperator(operator));
  },
});

async function fingerprintsOf(keys: readonly string[] = []): Promise<string[]> {
  const inFiles = await readOperatorKeys(keys.filter((key) => !FINGERPRINT.test(key)));
  return [...keys.filter((key) => FINGERPRINT.test(key)), ...inFiles.map(fingerprintOf)];
}

/** Without those that were removed before. A key that the operator never had stays in, for the server to refuse. */
async function leftToRemove(
  client: KbmapiClient,
  operator: Operator,
  fingerprints: string[],
): Promise<string[]> {
  const left = [];
  for (const each of fingerprints) {
    const isGone =
      !hasKey(operator, each) &&
      (await lastRecord(client, 'operator.remove-key', operator.name, ({ key }) => key === each));
    if (!isGone) left.push(each);
  }
  return left;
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
    const [add_keys, unwanted] = [await readOperatorKeys(argv.addKey), await fingerprintsOf(argv.removeKey)];
    if (!role && add_keys.length + unwanted.length === 0)
      throw new UsageError('give --role, --add-key or --remove-key');
    const client = await connect(argv, 'operator');
    const known = await findOperator(client, name);
    const remove_keys = known ? await leftToRemove(client, known, unwanted) : unwanted;
    if (known && remove_keys.length === 0 && hasAll(known, role, add_keys)) {
      printOutcome(argv.json, false, describeOperator(known), known);
      return;
    }
    if (remove_keys.length > 0) {
      const keys = plural(remove_keys.length, 'key');
      await confirm(`Remove ${keys} of ${name}? A token ends with the key that made it.`, argv.yes);
    }
    const operator = await client.operators.update(name, { role, add_keys, remove_keys });
    printOutcome(argv.json, true, describeOperator(operator), operator);
  },
});

const remove = command({
  usage: 'remove <name>',
  aliases: REMOVE_ALIASES,
  describe: 'Remove an operator, with their keys, tokens and authenticator',
  example: 'operator remove ops-1',
  options: (parser) => parser.positional('name', NAME).options({ yes: skipQuestionOption, json: jsonOption }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { name, json } = argv;
    if (!(await findOperator(client, name)) && (await lastRecord(client, 'operator.remove', name))) {
      printOutcome(json, false, `the operator ${name} was removed already.`, { name });
      return;
    }
    await confirm(`Remove the operator ${name}, with their keys and tokens?`, argv.yes);
    await client.operators.remove(name);
    printOutcome(json, true, `Removed the operator ${name}.`, { name });
  },
});

export const operatorCommands = [add, list, whoami, update, remove];
