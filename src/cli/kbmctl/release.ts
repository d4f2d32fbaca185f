import type { Argv } from 'yargs';
import type { KbmapiClient } from '../../client/client.js';
import { KbmError, UsageError } from '../../common/errors.js';
import { networkMatcher, parseNetwork } from '../../common/networks.js';
import { plural } from '../../common/text.js';
import type { CardPolicy, Decision, ReleaseRequest, RequestState } from '../../protocol/schemas/release.js';
import { print, printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { command, guidArgument, notFound, uuidArgument } from './command.js';
import { connect, type GlobalFlags } from './connection.js';
import { listOptions, printList } from './listing.js';
import { findIn } from './repeats.js';

const POLICIES = ['auto', 'approval', 'locked', 'default'] as const;
const STATES = ['pending', 'accepted', 'denied', 'fulfilled', 'expired', 'all'];
const AGE_UNITS = Object.entries({ d: 86_400, h: 3600, m: 60 });

function showPolicy(policy: CardPolicy & { changed?: boolean }, json: boolean | undefined): void {
  if (json) printJson(policy, 0);
  else print(`${policy.policy}${policy.default ? " (the server's default)" : ''}`);
  if (policy.cn_uuid !== undefined) return;
  tell(
    `Card ${policy.pivtoken} is not registered. If it was replaced, its successor has a policy of its own: see 'kbmctl pivtoken history -l'.`,
  );
}

async function setPolicy({ release }: KbmapiClient, before: CardPolicy, wanted: (typeof POLICIES)[number]) {
  const { pivtoken, cn_uuid } = before;
  // Setting it again is also how the wait after a denial is ended.
  const isBarring = (denied: ReleaseRequest) =>
    (denied.pivtoken === pivtoken || denied.cn_uuid === cn_uuid) &&
    Date.parse(denied.expires ?? '') > Date.now();
  const isSame = wanted === (before.default ? 'default' : before.policy);
  const endsDenial = (await findIn(release.listRequests({ state: 'DENIED' }), isBarring)) !== undefined;
  // A card that is gone shows only the strictest of its marks, so the server is always told.
  const after = isSame && !endsDenial && cn_uuid ? before : await release.setPolicy(pivtoken, wanted);
  const changed =
    after.policy !== before.policy ||
    after.default !== before.default ||
    (endsDenial && cn_uuid !== undefined);
  if (!changed) tell(`Nothing changed: card ${pivtoken} has that policy already.`);
  return { ...after, changed };
}

export const policyCommand = command({
  usage: 'policy [guid] [policy]',
  describe: "Show or set when a card's PIN is released, or list the cards that have a policy",
  example: 'pivtoken policy 97496DD1C8F053DE7450CD854D9C95B4 locked',
  options: (parser) =>
    listOptions(parser)
      .positional('guid', guidArgument("The card's GUID"))
      .positional('policy', { choices: POLICIES, describe: "With default, it follows the server's setting" }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { release } = client;
    if (argv.guid === undefined)
      return printList(
        release.listPolicies(),
        { columns: ['pivtoken', 'cn_uuid', 'policy'], long: [] },
        argv,
      );
    const policy = (await release.getPolicy(argv.guid)) ?? notFound('pivtoken', 'pivtoken list');
    showPolicy(argv.policy ? await setPolicy(client, policy, argv.policy) : policy, argv.json);
  },
});

function withAge(request: ReleaseRequest) {
  const seconds = Math.max(0, Math.floor((Date.now() - Date.parse(request.created)) / 1000));
  const [unit, length] = AGE_UNITS.find(([, each]) => seconds >= each) ?? ['s', 1];
  return { ...request, age: `${Math.floor(seconds / length)}${unit}` };
}

function printRequests(
  requests: (ReleaseRequest & { changed?: boolean })[],
  flags: Parameters<typeof printList>[2],
): Promise<void> {
  return printList(
    requests.map(withAge),
    {
      columns: ['id', 'state', 'cn_uuid', 'pivtoken', 'address', 'age'],
      long: ['created', 'expires', 'decided_by'],
      others: ['decided'],
    },
    flags,
  );
}

function filterOptions<T>(parser: Argv<T>) {
  const several = { type: 'string', array: true, nargs: 1 } as const;
  return parser.options({
    from: { ...several, describe: 'Only from this address or network, such as 10.1.7.0/24; may be repeated' },
    'cn-uuid': {
      ...several,
      alias: 'c',
      describe: 'Only of these nodes, separated by commas; may be repeated',
    },
  });
}

interface Filter {
  from?: string[] | undefined;
  cnUuid?: string[] | undefined;
}

function matching({ from, cnUuid }: Filter): (request: ReleaseRequest) => boolean {
  const split = (values: string[] | undefined) => values?.flatMap((each) => each.split(','));
  const nodes = cnUuid && new Set(split(cnUuid)?.map(uuidArgument('').coerce));
  const networks = split(from)?.map((text) => {
    const network = parseNetwork(text.trim());
    if (network) return network;
    throw new UsageError(`"${text}" is not an IP address or a network such as 10.0.0.0/24`);
  });
  const isInside = networks && networkMatcher(networks);
  return ({ cn_uuid, address = '' }) => (nodes?.has(cn_uuid) ?? true) && (isInside?.(address) ?? true);
}

async function findRequests(
  { release }: KbmapiClient,
  query: Parameters<KbmapiClient['release']['listRequests']>[0],
  filter: Filter,
): Promise<ReleaseRequest[]> {
  const matches = matching(filter);
  const found: ReleaseRequest[] = [];
  for await (const request of release.listRequests(query)) if (matches(request)) found.push(request);
  return found;
}

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List the requests for a PIN, oldest first',
  example: 'request list --from 10.1.7.0/24',
  options: (parser) =>
    filterOptions(listOptions(parser)).options({
      state: {
        choices: STATES,
        default: 'pending',
        coerce: (text: string) => text.toLowerCase(),
        describe: 'Only in this state',
      },
      pivtoken: guidArgument('Only of this card'),
    }),
  async run(argv) {
    const state = argv.state === 'all' ? undefined : (argv.state.toUpperCase() as RequestState);
    const client = await connect(argv, 'operator');
    await printRequests(await findRequests(client, { state, guid: argv.pivtoken }, argv), argv);
  },
});

interface Choice extends Filter {
  yes?: boolean | undefined;
  json?: boolean | undefined;
}

/** An approval that has been used was given all the same. */
const isDecided = ({ state }: ReleaseRequest, decision: Decision) =>
  state === decision || (state === 'FULFILLED' && decision === 'ACCEPTED');

/** With nothing pending, it is a repeat if the newest request that matches was decided this way. */
async function chooseMatching(
  client: KbmapiClient,
  verb: string,
  decision: Decision,
  choice: Choice,
): Promise<ReleaseRequest[]> {
  const pending = await findRequests(client, { state: 'PENDING' }, choice);
  if (pending.length === 0) {
    const last = (await findRequests(client, {}, choice)).at(-1);
    return last && isDecided(last, decision)
      ? [last]
      : notFound('a matching pending request was', 'request list');
  }
  if (!choice.yes) {
    for (const { cn_uuid, pivtoken, address = '-', age } of pending.map(withAge))
      tell(`node ${cn_uuid}  card ${pivtoken}  from ${address}  for ${age}`);
  }
  // Only what was shown is decided: a request that arrives meanwhile is not.
  await confirm(`Really ${verb} ${plural(pending.length, 'request')}?`, choice.yes);
  return pending;
}

async function chooseNamed({ release }: KbmapiClient, ids: string[]): Promise<ReleaseRequest[]> {
  const requests = [];
  for (const id of new Set(ids))
    requests.push((await release.getRequest(id)) ?? notFound(`request ${id} was`, 'request list'));
  return requests;
}

function decisionCommand(verb: string, state: Decision, describe: string) {
  return command({
    usage: `${verb} [ids..]`,
    describe,
    example: `request ${verb} --from 10.1.7.0/24`,
    options: (parser: Argv<GlobalFlags>) =>
      filterOptions(parser)
        .positional('ids', { type: 'string', array: true, describe: 'The requests' })
        .options({
          all: { type: 'boolean', describe: 'Every pending request' },
          yes: yesOption,
          json: jsonOption,
        }),
    async run(argv) {
      const named = (argv.ids ?? []).map(uuidArgument('').coerce);
      const isFiltered = Boolean(argv.all) || argv.from !== undefined || argv.cnUuid !== undefined;
      if (named.length > 0 === isFiltered)
        throw new UsageError('give either the ids of requests, or --all, --from or --cn-uuid');
      const client = await connect(argv, 'operator');
      const chosen = await (isFiltered
        ? chooseMatching(client, verb, state, argv)
        : chooseNamed(client, named));
      const earlier = chosen.filter((request) => isDecided(request, state));
      const ids = chosen.filter((request) => !isDecided(request, state)).map(({ id }) => id);
      const requests = ids.length > 0 ? await client.release.decide(ids, state) : [];
      await printRequests(
        [
          ...requests.map((request) => ({ ...request, changed: request.state === state })),
          ...earlier.map((request) => ({ ...request, changed: false })),
        ],
        { json: argv.json },
      );
      if (ids.length === 0) tell('Nothing changed: that was decided already.');
      const missed = requests.filter((request) => request.state !== state);
      if (missed.length === 0) return;
      const which = missed.map((request) => `${request.id} is ${request.state}`).join(', ');
      throw new KbmError(
        'RequestEnded',
        `too late to ${verb} ${plural(missed.length, 'request')}: ${which}`,
        {
          hint: "A node that still waits has a new one in 'kbmctl request list'.",
        },
      );
    },
  });
}

export const requestCommands = [
  list,
  decisionCommand('approve', 'ACCEPTED', 'Let each of these nodes have its PIN once'),
  decisionCommand('deny', 'DENIED', 'Refuse requests, or take back approvals that have not been used'),
];
