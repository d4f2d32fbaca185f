// Has a release write a small site: a server, two sets of holders, and four nodes in the middle of a rotation.
import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { emptyState } from '../../test/support/zfs/model.js';
import { clearUnusedSlots, formatSmallImage } from './luks-image.js';
import { programsOf } from './programs.js';

const CENTURY = '36500d';
const SERVER_SETTINGS = {
  // So that nothing is pruned, renewed or given up on, whichever year the tests run in.
  historyDuration: CENTURY,
  auditDuration: CENTURY,
  recoveryTokenDuration: CENTURY,
  transitionTimeout: '1h',
  attestationCa: ['card-ca.pem'],
  requireAttestation: true,
  requireTokenPreload: true,
  nodeCertificates: true,
};

/** Each is named for where the recording leaves it. */
const NODES = {
  staged: ['luks:staged/disk.img', 'zfs:staged', 'file:staged/app.ebox'],
  waiting: ['zfs:waiting', 'file:waiting/app.ebox'],
  locked: ['file:locked/app.ebox'],
  removed: ['file:removed/app.ebox'],
};
const FIRST_SERIAL = 1001;
const HOLDER_PIN = '24681357';
const PASSPHRASE = 'correct horse battery staple';

/** What operators can see of the database. A later release must show the same. */
const VIEWS = [
  'pivtoken list',
  'pivtoken history',
  'pivtoken policy',
  'pivtoken vouches',
  'recovery list',
  'serials list',
  'operator list',
  'operator token list',
  'audit list',
];

const jsonLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
const onNode = (name) => ({ KBM_CONFIG: `${name}/node.json` });

/** Keeps the nodes from this machine's disks and pools. */
function installStandIns({ folder, write }) {
  const main = new URL('../../test/support/zfs/main.js', import.meta.url).href;
  mkdirSync(join(folder, 'bin'));
  write('zfs.json', emptyState());
  write('bin/lsblk', `#!/bin/sh\necho '{"blockdevices": []}'\n`, 0o755);
  for (const program of ['zfs', 'zpool']) {
    const call = `import(${JSON.stringify(main)}).then(({ main }) => main('${program}', 'zfs.json'));`;
    write(`bin/${program}`, `#!${process.execPath}\n${call}\n`, 0o755);
  }
}

/** Any two of a card and two key files. Gives the configuration's UUID. */
async function addHolders({ run, write, json }, name) {
  const card = `holders/${name}-1.card`;
  await run(`kbm-vcard create ${card}`);
  const setUp = await run(`kbmadm card setup-holder --card virtual:${card}`, { KBM_PIN: HOLDER_PIN });
  write(`holders/${name}-1.json`, setUp);
  for (const number of [2, 3]) {
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    write(`holders/${name}-${number}.pem`, privateKey.export({ type: 'pkcs8', format: 'pem' }));
  }
  const holders = ['json', 'pem', 'pem'].map(
    (kind, index) => `--holder ${name}-${index + 1}=holders/${name}-${index + 1}.${kind}`,
  );
  await run(`kbmadm template create --required 2 ${holders.join(' ')} --output holders/${name}.tpl`);
  return (await json(`kbmctl recovery add holders/${name}.tpl`)).uuid;
}

/** Gives the CA that attests them. */
async function makeCards({ folder, run, write, json }) {
  for (const [index, name] of Object.keys(NODES).entries()) {
    mkdirSync(join(folder, name));
    // The two kinds of management key.
    const firmware = index % 2 ? '5.7.4' : '5.4.3';
    const serial = FIRST_SERIAL + index;
    await json(
      `kbm-vcard create ${name}/node.card --firmware ${firmware} --serial ${serial} --ca-dir card-ca`,
    );
  }
  const pem = await run('kbm-vcard ca staged/node.card');
  write('server/card-ca.pem', pem);
  return new X509Certificate(pem);
}

/** Gives the card's GUID, and each volume's key in hex. */
async function enrolNode(site, name, index) {
  const { run, write, json } = site;
  const volumes = NODES[name];
  write(`${name}/node.json`, {
    url: ['https://kbmapi.invalid:8443'],
    ca: '../server/ca.pem',
    card: `virtual:${name}/node.card`,
    cnUuid: `00000000-0000-4000-8000-00000000000${index + 1}`,
    volumes,
    open: false,
    bootTimeout: '5m',
    lockFile: 'node.lock',
  });
  const keys = {};
  for (const volume of volumes) {
    const [kind, place] = volume.split(':');
    const commands = {
      luks: `kbmadm enroll ${volume} --key-file passphrase`,
      zfs: `kbmadm create-zpool -- ${place} ${place}-disk`,
      file: `kbmadm enroll ${volume} --format`,
    };
    if (kind === 'luks') await formatSmallImage(site, place, 'passphrase');
    await run(commands[kind], onNode(name));
    keys[volume] = await run(`kbmadm unlock ${volume} --print-key`, onNode(name), 'hex');
  }
  return { guid: (await json('kbmadm status', onNode(name))).card.guid, keys };
}

/** One has a token and an authenticator. The other has been shown a secret, and has yet to give a code. */
async function addOperators({ run, json }) {
  const as = (name) => ({ KBMAPI_IDENTITY: `operators/${name}` });
  for (const [name, role] of Object.entries({ enrolled: 'admin', offered: 'approver' })) {
    await run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-C', name, '-f', `operators/${name}`]);
    await run(`kbmctl operator add ${name} --role ${role} --key operators/${name}.pub`);
  }
  const { token } = await json(
    'kbmctl operator token create --expires 365d --comment monitoring',
    as('enrolled'),
  );
  const totp = {};
  for (const name of ['enrolled', 'offered'])
    totp[name] = (await json('kbmctl operator totp', as(name))).secret;
  const code = (await run(`oathtool --totp --base32 ${totp.enrolled}`)).trim();
  await run('kbmctl operator totp --confirm', { ...as('enrolled'), KBMAPI_TOTP_CODE: code });
  return { token, totp };
}

async function certify({ folder, run, write }, name) {
  write('sighting', await run('kbmadm cert --identify', onNode(name)));
  await run('kbmctl pivtoken vouch --file sighting');
  await run('kbmadm cert --pem node.pem', onNode(name));
  for (const file of ['sighting', 'node.pem']) rmSync(join(folder, file));
}

/** Leaves a request that has ended, so that no passing of time changes it. */
async function approveOneBoot({ run }, name, guid) {
  await run(`kbmctl pivtoken policy ${guid} approval`);
  async function approve() {
    for (let tries = 0; tries < 100; tries++, await sleep(200)) {
      const [request] = jsonLines(await run('kbmctl request list --json'));
      if (request) return run(`kbmctl request approve ${request.id} --yes`);
    }
    throw new Error(`the node "${name}" made no request`);
  }
  await Promise.all([run('kbmadm unlock --check', onNode(name)), approve()]);
  await run(`kbmctl pivtoken policy ${guid} auto`);
}

async function populate(site, cardCa) {
  const { run } = site;
  const configurations = { old: await addHolders(site, 'old') };
  const addSerials = ['kbmctl', 'serials', 'add', '--ca-dn', cardCa.subject.replaceAll('\n', ', ')];
  await run([...addSerials, '1000', '1999', '--comment', 'first batch']);
  await run([...addSerials, '1666', '--deny']);
  const nodes = {};
  for (const [index, name] of Object.keys(NODES).entries()) nodes[name] = await enrolNode(site, name, index);
  const operators = await addOperators(site);
  await certify(site, 'staged');
  await approveOneBoot(site, 'waiting', nodes.waiting.guid);
  await run(`kbmctl pivtoken policy ${nodes.locked.guid} locked`);
  await run(`kbmctl pivtoken policy ${nodes.removed.guid} locked`);
  await run(`kbmctl pivtoken remove ${nodes.removed.guid} --yes`);

  configurations.new = await addHolders(site, 'new');
  await run(`kbmctl recovery stage ${configurations.new}`);
  await run('kbmadm sync', onNode('staged'));
  // The transition's lease is taken within a second.
  await sleep(1500);

  const views = {};
  for (const view of VIEWS) views[view] = jsonLines(await run(`kbmctl ${view} --json`));
  const { anchor } = await site.json('kbmctl audit verify');
  return { configurations, nodes, operators, views, anchor, nodeCa: await run('kbmctl pivtoken node-ca') };
}

/** A webhook that takes nothing, so that events stay in the queue. */
async function withDeafWebhook({ write }, use) {
  const listener = createServer((_request, reply) => reply.writeHead(503).end()).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  write('bin/webhook-secret', 'a throw-away secret');
  try {
    const url = `http://127.0.0.1:${listener.address().port}`;
    return await use({ KBMAPI_WEBHOOK_URL: url, KBMAPI_WEBHOOK_SECRET_FILE: 'bin/webhook-secret' });
  } finally {
    listener.close();
  }
}

/** Fills `folder`. Its recorded.json says what the tests are to find in the rest. */
export async function writeState(checkout, folder) {
  const { env, run, serving } = programsOf(checkout, folder);
  const site = {
    folder,
    run,
    json: async (command, extraEnv) => JSON.parse(await run(`${command} --json`, extraEnv)),
    write: (name, value, mode = 0o600) =>
      writeFileSync(join(folder, name), typeof value === 'string' ? value : JSON.stringify(value), { mode }),
  };
  installStandIns(site);
  for (const name of ['holders', 'operators']) mkdirSync(join(folder, name));
  site.write('bin/node.json', {});
  site.write('passphrase', PASSPHRASE);
  Object.assign(env, {
    KBM_CONFIG: 'bin/node.json',
    KBMAPI_CA: 'server/ca.pem',
    KBMAPI_IDENTITY: 'server/operator.key',
  });

  await run('kbmapi init --dir server');
  const initial = JSON.parse(readFileSync(join(folder, 'server/settings.json'), 'utf8'));
  site.write('server/settings.json', { ...initial, ...SERVER_SETTINGS });
  const cardCa = await makeCards(site);
  const facts = await withDeafWebhook(site, (webhook) =>
    serving('https', webhook, (url) => {
      env.KBMAPI_URL = url;
      return populate(site, cardCa);
    }),
  );
  await run('kbmapi backup --dir server server.backup');
  await clearUnusedSlots(site, 'staged/disk.img');
  site.write('recorded.json', { time: Date.now(), holderPin: HOLDER_PIN, ...facts });
  rmSync(join(folder, 'bin'), { recursive: true });
}
