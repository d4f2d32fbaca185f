import type { KbmapiClient } from '../../client/client.js';
import { hasCode, KbmError, UsageError } from '../../common/errors.js';
import { inputName, readText } from '../../common/files.js';
import { parseSshKey, sshFingerprint } from '../../common/crypto/ssh-key.js';
import { normalizeGuid, normalizeUuid } from '../../protocol/identifiers.js';
import type { Sighting, Vouch } from '../../protocol/schemas/node-certificates.js';
import { print, printOutcome, printTable, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { command, guidArgument, notFound, uuidArgument } from './command.js';
import { connect } from './connection.js';
import { listOptions, printList } from './listing.js';
import { lastRecord } from './repeats.js';

const GUID = guidArgument("The card's GUID");

/** Lines as `kbmadm cert --identify` prints them. */
async function readSightings(path: string): Promise<Sighting[]> {
  const source = inputName(path);
  const sightings = (await readText(path)).split('\n').flatMap((line, index) => {
    const words = line.replace(/#.*/, '').match(/[^\s,>]+/g);
    if (!words) return [];
    const [guid, cn_uuid, fingerprint] = [normalizeGuid(words[0]), normalizeUuid(words[1] ?? ''), words[2]];
    if (guid && cn_uuid && fingerprint?.startsWith('SHA256:') && words.length === 3)
      return { guid, cn_uuid, fingerprint };
    throw new KbmError(
      'BadInput',
      `line ${index + 1} of ${source} is not a GUID, a node's UUID and a fingerprint`,
      {
        hint: "'kbmadm cert --identify' prints a node's line.",
      },
    );
  });
  if (sightings.length === 0) throw new KbmError('BadInput', `${source} names no card`);
  return sightings;
}

/** There is no --yes: whoever registered a card chose what the server shows, so somebody has to check it. */
async function askAbout(client: KbmapiClient, guid: string): Promise<Sighting> {
  const card = (await client.getCard(guid)) ?? notFound('pivtoken', 'pivtoken list');
  const fingerprint = sshFingerprint(parseSshKey(card.pubkeys['9e']));
  const rows = [
    ['Card', guid],
    ['Node', card.cn_uuid],
    ['9e key', fingerprint],
    ['Serial', card.serial ?? '-'],
    ['Attested', card.attested ? 'yes' : 'no'],
    ['Registered', card.created],
  ];
  printTable(rows, tell);
  tell("Anyone on the network can register a card. Compare this with 'kbmadm cert --identify' on the node.");
  try {
    await confirm('Vouch that this key is in this node?', false);
  } catch (error) {
    if (!(error instanceof KbmError) || !error.hint) throw error;
    throw new KbmError(error.code, error.message, {
      hint: 'Run it at a terminal, or give --cn-uuid and --key.',
    });
  }
  return { guid, cn_uuid: card.cn_uuid, fingerprint };
}

/** Those that there is no use in repeating. Under "approval" there is: it lets the node have a certificate again. */
async function standingVouches(
  client: KbmapiClient,
  guids: (string | undefined)[],
): Promise<Map<string, Vouch>> {
  const standing = new Map<string, Vouch>();
  for await (const each of client.certificates.listVouches()) {
    if (guids.includes(each.guid) && (await client.release.getPolicy(each.guid))?.policy === 'auto')
      standing.set(each.guid, each);
  }
  return standing;
}

const vouch = command({
  usage: 'vouch [guid]',
  describe: 'Vouch for a card in its node, so that the node can have certificates',
  example: 'pivtoken vouch 97496DD1C8F053DE7450CD854D9C95B4',
  options: (parser) =>
    parser.positional('guid', GUID).options({
      'cn-uuid': { ...uuidArgument('The node that the card must be in'), alias: 'c', implies: 'key' },
      key: {
        type: 'string',
        requiresArg: true,
        implies: 'cn-uuid',
        describe: 'The SHA256 fingerprint that its 9e key must have. With these two, nothing is asked.',
      },
      file: {
        type: 'string',
        nargs: 1,
        conflicts: ['guid', 'key'],
        describe: "Up to 1,000 lines from 'kbmadm cert --identify'; - for standard input",
      },
      json: jsonOption,
    }),
  async run(argv) {
    const { guid, cnUuid, key, file } = argv;
    if (!guid && !file) throw new UsageError('give a GUID or --file');
    const cards = file ? await readSightings(file) : [];
    const client = await connect(argv, 'operator');
    const standing = await standingVouches(client, [guid, ...cards.map((card) => card.guid)]);
    if (guid)
      cards.push(
        cnUuid && key
          ? { guid, cn_uuid: cnUuid, fingerprint: key.trim() }
          : (standing.get(guid) ?? (await askAbout(client, guid))),
      );
    const wanted = cards.filter((card) => {
      const known = standing.get(card.guid);
      return known?.cn_uuid !== card.cn_uuid || known.fingerprint !== card.fingerprint;
    });
    for (const made of wanted.length > 0 ? await client.certificates.vouch(wanted) : [])
      printOutcome(argv.json, true, `Vouched for card ${made.guid} in node ${made.cn_uuid}.`, made);
    for (const known of standing.values())
      printOutcome(
        argv.json,
        false,
        `card ${known.guid} in node ${known.cn_uuid} is vouched for already.`,
        known,
      );
  },
});

const unvouch = command({
  usage: 'unvouch <guid>',
  describe: 'Withdraw a vouch, so that the node gets no more certificates',
  example: 'pivtoken unvouch 97496DD1C8F053DE7450CD854D9C95B4',
  options: (parser) => parser.positional('guid', { ...GUID, demandOption: true }).option('json', jsonOption),
  async run(argv) {
    const { guid, json } = argv;
    const client = await connect(argv, 'operator');
    const withdrawn = await client.certificates.withdrawVouch(guid).catch(async (error: unknown) => {
      if (!hasCode(error, 'ResourceNotFound') || !(await lastRecord(client, 'vouch.withdraw', guid)))
        throw error;
    });
    if (!withdrawn) {
      printOutcome(json, false, `the vouch for card ${guid} was withdrawn already.`, { guid });
      return;
    }
    printOutcome(json, true, `Withdrew the vouch for card ${guid} in node ${withdrawn.cn_uuid}.`, withdrawn);
    if (withdrawn.certified_until && !json)
      print(`Its last certificate is valid until ${withdrawn.certified_until}.`);
  },
});

const vouches = command({
  usage: 'vouches',
  describe: 'List the cards that are vouched for',
  example: 'pivtoken vouches -s certified_until',
  options: (parser) => listOptions(parser),
  async run(argv) {
    await printList(
      (await connect(argv, 'operator')).certificates.listVouches(),
      { columns: ['guid', 'cn_uuid', 'vouched_by', 'certified_until'], long: ['vouched', 'fingerprint'] },
      argv,
    );
  },
});

const nodeCa = command({
  usage: 'node-ca',
  describe: 'Print the CA of node certificates, for services to trust',
  example: 'pivtoken node-ca > node-ca.pem',
  options: (parser) => parser,
  async run(argv) {
    const { certificate } = await (await connect(argv, 'anyone')).certificates.getCa();
    for (const line of certificate.trimEnd().split('\n')) print(line);
  },
});

export const vouchCommands = [vouch, unvouch, vouches, nodeCa];
