// Every command that changes something is run twice. The rows share one site, and build on each other.
import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { softwareCard } from '../support/api.js';
import { jsonLines, kbmctlFor } from '../support/kbmctl.js';
import { makeHolders } from '../support/node.js';
import { addOperator, authenticator, enrol, operatorKey } from '../support/operators.js';
import { succeed } from '../support/processes.js';
import { releaseOf } from '../support/release.js';
import { operatorOf, pollingNode, startFleet } from '../support/rotation.js';
import { startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const card = softwareCard();
const [firstKey, secondKey] = [operatorKey(), operatorKey()];
/** What `$NAME` in a row stands for. */
const words = { GUID: card.guid, NODE: card.cn_uuid, KEY: card.signer.keyId, UNKNOWN: randomUUID() };
const env = {};
let server;
let shell;

const write = (name, text) => writeFileSync(shell.path(name), text);
const nodeFollows = () => pollingNode(server, card).sync();
const keep = (word, field) => (json) => (words[word] = json[field]);

async function cardAsks() {
  await releaseOf(server).setPolicy(card, 'approval');
  words.REQUEST = await releaseOf(server).ask(card);
}

async function enrolNode() {
  await shell.succeed('kbmadm enroll file:key --card virtual:node.card');
  const { guid, cn_uuid, fingerprint } = JSON.parse(
    (await shell.succeed('kbmadm cert --identify -j --card virtual:node.card')).stdout,
  );
  await server.ok('POST', '/vouches', {
    as: server.operator,
    body: { cards: [{ guid, cn_uuid, fingerprint }] },
  });
}

/**
 * `before` sets the scene, and `between` runs between the two, with the first one's output. `anew` marks a command
 * that makes something new each time, and `after` has its last output. `refused` is a near repeat, which must fail and change nothing.
 */
const ROWS = [
  ['kbm-vcard create node.card --serial 7', { refused: 'kbm-vcard create node.card --serial 8' }],
  ['kbmadm card setup-holder --card virtual:spare.card', { before: () => shell.newCardFile('spare.card') }],
  ['kbmadm card reset --card virtual:spare.card --yes'],
  ['kbmadm template keygen safe.pem', { refused: 'kbmadm template keygen card.json' }],
  [
    'kbmadm template create -n 1 --holder a=safe.pem -o b.tpl',
    { refused: 'kbmadm template create -n 1 --holder b=safe.pem -o b.tpl' },
  ],
  ['kbmctl recovery add a.tpl', { between: keep('A', 'uuid') }],
  ['kbmctl pivtoken add card.json'],
  ['kbmctl recovery add b.tpl --stage', { between: keep('B', 'uuid') }],
  ['kbmctl recovery cancel $B'],
  ['kbmctl recovery stage $B --cn-uuid $NODE', { between: nodeFollows }],
  ['kbmctl recovery stage $B', { between: nodeFollows }],
  ['kbmctl recovery activate $B', { between: nodeFollows }],
  ['kbmctl recovery reactivate $A', { refused: 'kbmctl recovery reactivate $B' }],
  ['kbmctl recovery deactivate $B', { between: nodeFollows }],
  ['kbmctl recovery unstage $B', { between: nodeFollows }],
  ['kbmctl recovery remove $B -y', { refused: 'kbmctl recovery remove $UNKNOWN -y' }],
  [
    'kbmctl pivtoken vouch $GUID -c $NODE --key $KEY',
    { refused: 'kbmctl pivtoken vouch $GUID -c $UNKNOWN --key $KEY' },
  ],
  ['kbmctl pivtoken unvouch $GUID', { refused: `kbmctl pivtoken unvouch ${'0'.repeat(32)}` }],
  ['kbmctl pivtoken policy $GUID locked'],
  ['kbmctl request approve $REQUEST', { before: cardAsks, between: () => releaseOf(server).pin(card) }],
  ['kbmctl request deny --all -y', { before: cardAsks, refused: 'kbmctl request deny -c $UNKNOWN -y' }],
  // The first of these ends the denial.
  ['kbmctl pivtoken policy $GUID approval'],
  ['kbmctl pivtoken remove $GUID -y', { refused: `kbmctl pivtoken remove ${'0'.repeat(32)} -y` }],
  ['kbmctl pivtoken restore $GUID --force', { refused: 'kbmctl pivtoken restore $GUID -c $UNKNOWN' }],
  ['kbmctl recovery expire $A -y', { before: () => server.ok('DELETE', card.path, { as: server.operator }) }],
  ['kbmctl serials add -d CN=Test 1 9'],
  ['kbmctl serials delete -d cn=test 1 9 -y', { refused: 'kbmctl serials delete -d CN=Test 1 8 -y' }],
  ['kbmctl operator add ops-1 --key first.pub', { refused: 'kbmctl operator add ops-1 --key second.pub' }],
  [
    'kbmctl operator update ops-1 --add-key second.pub --remove-key first.pub -y',
    { refused: 'kbmctl operator update ops-1 --remove-key $KEY -y' },
  ],
  ['kbmapi operator add ops-1'],
  ['kbmapi operator reset-totp ops-1 -y', { before: () => enrol(server, secondKey) }],
  ['kbmctl operator token create', { anew: true, between: keep('TOKEN', 'uuid') }],
  ['kbmctl operator token revoke $TOKEN -y', { refused: 'kbmctl operator token revoke $UNKNOWN -y' }],
  [
    'kbmctl operator totp -i $OWN',
    {
      anew: true,
      before: async () => (words.OWN = (await addOperator(server, 'viewer', 'ops-2')).keyFile),
      after: keep('SECRET', 'secret'),
    },
  ],
  [
    'kbmctl operator totp --confirm -i $OWN',
    { before: () => (env.KBMAPI_TOTP_CODE = authenticator(server, words.SECRET).next()) },
  ],
  ['kbmctl operator totp --remove ops-2 -y'],
  ['kbmctl operator remove ops-1 -y', { refused: 'kbmctl operator remove ops-9 -y' }],
  [
    'kbmadm cert --pem node.pem',
    {
      anew: true,
      async before() {
        await operatorOf(server).add(1);
        await enrolNode();
        await server.addConfiguration(readFileSync(shell.path('b.tpl'), 'utf8'));
      },
    },
  ],
  ['kbmadm recovery add -t b.tpl'],
  ['kbmadm recovery cancel'],
  ['kbmadm recovery activate', { before: () => shell.succeed('kbmadm recovery add -t b.tpl') }],
  [
    'kbmadm recovery add -t c.tpl --activate',
    { before: () => operatorOf(server).add(0, { template: makeHolders('c').text, force: true }) },
  ],
  ['kbmapi cert --name kbm.example.com'],
  ['kbmapi scheduled-backup', { anew: true }],
  ['kbmapi backup one.backup', { refused: 'kbmapi backup card.json' }],
  ['kbmapi restore one.backup -y', { refused: 'kbmapi backup one.backup' }],
  ['kbmapi rotate-master-key --prepare'],
  ['kbmapi rotate-master-key', { anew: true }],
];

const under = (prefix, names) => names.split(' ').map((name) => `${prefix} ${name}`);

const READ_ONLY = [
  ...under('kbmctl pivtoken', 'list get history vouches node-ca'),
  ...under('kbmctl recovery', 'list show watch ahead'),
  ...under('kbmctl operator', 'list whoami'),
  ...under('kbmctl audit', 'list verify'),
  ...['request list', 'serials list', 'operator token list', 'attestation verify'].map(
    (name) => `kbmctl ${name}`,
  ),
  ...under('kbmadm', 'status doctor respond'),
  ...['recovery list', 'template show', 'ebox show', 'ebox open', 'card list'].map(
    (name) => `kbmadm ${name}`,
  ),
  'kbm-vcard ca',
  'kbmctl ca',
  'kbmapi fingerprint',
];
const SERVICES = ['kbmapi serve', 'kbm-vcard attach', 'kbm-vcard usb'];
const TESTED_ELSEWHERE = [
  'kbmapi init',
  ...under('kbmadm', 'join provision enroll create-zpool unenroll unlock sync move decommission recover'),
  ...under('kbmadm initramfs', 'update remove'),
];

beforeAll(async () => {
  server = await startTestServer({ settings: { nodeCertificates: true } });
  shell = nodeCommands({
    ...server.env,
    KBMAPI_DIR: server.dir,
    KBM_CARD: 'virtual:node.card',
    KBM_VOLUMES: 'file:key',
    KBM_PIN: 'zq7wx9',
  });
  write('a.tpl', makeHolders('a').text);
  write('c.tpl', makeHolders('c').text);
  write('card.json', JSON.stringify(card.body));
  write('first.pub', firstKey.publicKey);
  write('second.pub', secondKey.publicKey);
});

const spell = (line) => line.split(' ').map((word) => (word.startsWith('$') ? words[word.slice(1)] : word));

async function runForJson(line) {
  const { stdout } = await shell.succeed([...spell(line), '--json'], { env });
  return stdout.startsWith('{\n') ? JSON.parse(stdout) : jsonLines(stdout)[0];
}

/** The files at hand, and the newest record of anything but a secret's release. */
async function snapshot() {
  const records = await server.audit('order=newest&limit=20');
  const files = readdirSync(shell.folder).map((name) => [name, readFileSync(shell.path(name), 'latin1')]);
  return { files, record: records.find(({ action }) => !action.endsWith('.release')) };
}

it.each(ROWS.map(([line, row = {}]) => [line, row]))('%s is safe to repeat', async (line, row) => {
  await row.before?.();
  const first = await runForJson(line);
  expect(first.changed).toBe(true);
  await row.between?.(first);
  const done = await snapshot();
  const second = await runForJson(line);
  row.after?.(second);
  expect(second.changed).toBe(row.anew ?? false);
  if (row.refused) expect((await shell.run(spell(row.refused))).code).toBe(1);
  if (!row.anew) expect(await snapshot()).toEqual(done);
});

it('has every command in the table or in a list', async () => {
  const known = [...READ_ONLY, ...SERVICES, ...TESTED_ELSEWHERE];
  const GROUP =
    /^(kbmctl (?!ca$)\w+( token)?|kbmadm (recovery|template|ebox|card|initramfs)|kbmapi operator)$/;
  async function commandsOf(path) {
    const [program, ...args] = path.split(' ');
    const { stdout } = await succeed(program, [...args, '--help']);
    const names = [...stdout.matchAll(new RegExp(`^ {2}(${path} [\\w-]+)`, 'gm'))];
    const listed = names.filter(({ index }) => index < stdout.indexOf('\n\n', stdout.indexOf('Commands:')));
    const all = listed.map(([, name]) => name).filter((name) => !name.endsWith(' completion'));
    return (await Promise.all(all.map((name) => (GROUP.test(name) ? commandsOf(name) : name)))).flat();
  }
  const commands = (await Promise.all(['kbmctl', 'kbmadm', 'kbmapi', 'kbm-vcard'].map(commandsOf))).flat();
  const isInTable = (name) => ROWS.some(([line]) => `${line} `.startsWith(`${name} `));
  expect(commands).toContain('kbmctl operator token revoke');
  expect(commands.filter((name) => !known.includes(name) && !isInTable(name))).toEqual([]);
});

it('repeats a finished activation for a node that was since changed by hand', async () => {
  const fleet = await startFleet(1);
  const [{ path, signer: as }] = fleet.nodes;
  await fleet.complete('activate', fleet.first);
  const activate = async () =>
    JSON.parse(await kbmctlFor(fleet.server).out(`recovery activate -j ${fleet.first}`));
  expect(await activate()).toMatchObject({ changed: false });
  const { uuid } = await fleet.server.ok('POST', `${path}/recovery-tokens`, {
    as,
    body: { recovery_configuration: fleet.second },
  });
  await fleet.server.ok('PUT', `${path}/recovery-tokens/${uuid}`, {
    as,
    body: { activated: new Date().toISOString() },
  });
  expect(await activate()).toMatchObject({ changed: true });
});
