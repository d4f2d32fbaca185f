import type { Argv } from 'yargs';
import type { ConfigurationActionRequest } from '../../protocol/schemas/configurations.js';
import { print, printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { command, countArgument, guidArgument, uuidArgument } from './command.js';
import { connect, type GlobalFlags } from './connection.js';
import { follow } from './follow.js';
import { findEarlierOrder } from './orders.js';
import { CONFIGURATION, concurrencyOption, EXAMPLE_UUID, waitOption } from './recovery.js';

type Action = ConfigurationActionRequest['action'];

interface ActionFlags extends GlobalFlags, Omit<ConfigurationActionRequest, 'action' | 'cn_uuid'> {
  uuid: string;
  cnUuid?: string | undefined;
  wait?: boolean | undefined;
  json?: boolean | undefined;
}

const anyAction = (parser: Argv<GlobalFlags>) =>
  parser.positional('uuid', CONFIGURATION).options({ wait: waitOption, json: jsonOption });

const onNodes = (parser: Argv<GlobalFlags>) =>
  anyAction(parser).options({
    pivtoken: {
      ...guidArgument('Only the node with this card, as a canary'),
      alias: 'p',
      conflicts: 'cn-uuid',
    },
    'cn-uuid': { ...uuidArgument('Only this node, as a canary'), alias: 'c' },
  });

const paced = (parser: Argv<GlobalFlags>) =>
  onNodes(parser).options({
    concurrency: concurrencyOption,
    force: {
      type: 'boolean',
      alias: 'f',
      describe: 'Go on without the nodes that are not ready, fail or stay silent',
    },
  });

async function act(action: Action, flags: ActionFlags): Promise<void> {
  const { uuid, concurrency, force, pivtoken, cnUuid, wait, json } = flags;
  const client = await connect(flags, 'operator');
  const order = { action, concurrency, force, pivtoken, cn_uuid: cnUuid };
  const configuration = await client.getConfiguration(uuid);
  const earlier = configuration && (await findEarlierOrder(client, configuration, order));
  const id = earlier ? earlier.id : (await client.changeConfiguration(uuid, order)).transitionId;
  if (earlier) tell(`Nothing changed: the order to ${action} ${uuid} has been given already.`);
  if (json) printJson({ uuid, action, id, changed: !earlier }, 0);
  if (wait && id !== undefined) {
    await follow(client, uuid, { id }, { json, wanted: action === 'cancel' ? 'cancelled' : 'finished' });
    return;
  }
  if (json) return;
  // The original's word, though the nodes may have only begun.
  print('done');
  if (!earlier && id !== undefined && action !== 'cancel' && process.stderr.isTTY)
    tell(`To follow the nodes: kbmctl recovery watch ${uuid}`);
}

const action = (name: Action, describe: string, options: typeof anyAction) =>
  command({
    usage: `${name} <uuid>`,
    describe,
    example: `recovery ${name} --wait ${EXAMPLE_UUID}`,
    options,
    run: (argv) => act(name, argv),
  });

const watch = command({
  usage: 'watch <uuid>',
  aliases: ['wait'],
  describe: "Follow a recovery configuration's latest transition to its end",
  example: `recovery watch ${EXAMPLE_UUID}`,
  options: (parser) =>
    parser.positional('uuid', CONFIGURATION).options({
      transition: {
        type: 'string',
        choices: ['stage', 'unstage', 'activate', 'deactivate'] as const,
        describe: 'The latest transition of this kind',
      },
      id: countArgument('The transition with this id'),
      json: { ...jsonOption, describe: 'Print each event as a line of JSON' },
    }),
  async run(argv) {
    const { uuid, transition, id, json } = argv;
    await follow(await connect(argv, 'either'), uuid, { transition, id }, { json });
  },
});

export const transitionCommands = [
  action('stage', 'Have every node seal a new key to it, beside the active one', paced),
  action('unstage', 'Have every node drop its staged key', paced),
  action('activate', 'Have every node switch to its staged key', paced),
  action('deactivate', 'Return every node to the configuration that was active before', paced),
  action('reactivate', 'Make an expired configuration ready to be staged again', anyAction),
  action('cancel', 'Stop a transition. Nodes that are done stay as they are', onNodes),
  watch,
];
