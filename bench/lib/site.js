// A server's folder, the real executables that use it, and a check of its audit trail.
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { EcPrivateKey } from '../../dist/common/crypto/ec.js';
import { readPrivateKey } from '../../dist/common/crypto/key-files.js';
import { armor } from '../../dist/ebox/armor.js';
import { encodeTemplate } from '../../dist/ebox/template.js';
import { keySigner, signRequest } from '../../dist/protocol/signature.js';
import { openDatabase } from '../../dist/server/database.js';
import { readSettings } from '../../dist/server/settings.js';
import { Connection, encodeRequest } from './load.js';
import { inRepository, kbm } from './workshop.js';

const CLIENT_HEADERS = { accept: 'application/json', 'accept-version': '~1', 'user-agent': 'kbm-bench' };

export const PING = encodeRequest('GET', '/ping', CLIENT_HEADERS);

/** As kbm's own client would send it. */
export async function signed(signer, method, target, value = undefined) {
  const body = value && JSON.stringify(value);
  const proof = await signRequest(signer, { method, target, body, now: Date.now(), random: randomBytes });
  const type = body && { 'content-type': 'application/json' };
  return encodeRequest(method, target, { ...CLIENT_HEADERS, ...type, ...proof }, body);
}

function newTemplate() {
  const parts = [1, 2, 3].map((number) => ({
    name: `holder-${number}`,
    guid: randomBytes(16).toString('hex').toUpperCase(),
    slot: 0x9d,
    key: EcPrivateKey.generate('nistp256').publicKey,
  }));
  return armor(encodeTemplate({ configs: [{ type: 'recovery', required: 2, parts }] }));
}

/** Returns the URL of a throw-away cluster with PostgreSQL's default settings. */
export function startPostgres(shop) {
  const script = inRepository('scripts/lib/postgres');
  const [, url, folder] = /='(.*)' \w+='(.*)'/.exec(shop.run([script, 'start']).toString());
  shop.atClose(() => shop.run([script, 'stop', folder]));
  return url;
}

export class Site {
  #shop;

  /** `database` is a PostgreSQL URL, or undefined for SQLite. */
  constructor(shop, database = undefined) {
    this.#shop = shop;
    this.dir = shop.newPath('server');
    this.caFile = join(this.dir, 'ca.pem');
    shop.run(kbm('kbmapi', 'init', '--dir', this.dir, ...(database ? ['--database', database] : [])));
  }

  /** Starts `kbmapi serve` with its default settings, and strict signatures. */
  async serve(scheme) {
    const [node, ...command] = kbm(
      'kbmapi',
      'serve',
      '--dir',
      this.dir,
      '--listen',
      `${scheme}://127.0.0.1:0`,
    );
    const { profile } = this.#shop;
    const profiling = profile ? ['--cpu-prof', '--cpu-prof-dir', profile] : [];
    const process = this.#shop.start([node, ...profiling, ...command], {
      env: { KBMAPI_STRICT_SIGNATURES: 'true' },
    });
    const [, url, port] = await process.waitFor(/^listening on (\S+:(\d+))\n/m);
    return { url, port: Number(port), isSecure: scheme === 'https', process };
  }

  async asOperator(server, method, target, body = undefined) {
    const operator = keySigner(await readPrivateKey(join(this.dir, 'operator.key')));
    const connection = new Connection(server);
    try {
      const reply = await connection.send(await signed(operator, method, target, body));
      return reply.length > 0 ? JSON.parse(reply) : undefined;
    } finally {
      connection.close();
    }
  }

  /** The first is active at once. Returns its UUID. */
  async addConfiguration(server) {
    return (await this.asOperator(server, 'POST', '/recovery_configs', { template: newTemplate() })).uuid;
  }

  /** Enrols a new virtual card and a LUKS2 image, and returns the node's environment. */
  enrolNode(server) {
    const shop = this.#shop;
    const [card, image, config] = ['node.card', 'disk.img', 'node.json'].map((name) => shop.newPath(name));
    const env = {
      KBM_CONFIG: config,
      KBM_LOCK_FILE: shop.newPath('node.lock'),
      KBM_CN_UUID: randomUUID(),
      KBM_CARD: `virtual:${card}`,
      KBM_VOLUMES: `luks:${image}`,
      KBMAPI_URL: server.url,
      KBMAPI_CA: this.caFile,
    };
    writeFileSync(config, '{}');
    shop.run(['truncate', '--size', '20M', image]);
    shop.run(kbm('kbm-vcard', 'create', card));
    shop.run(kbm('kbmadm', 'enroll', image, '--format'), { env });
    return { card, image, env };
  }

  async withDatabase(work) {
    const { store, masterKeys } = await openDatabase(await readSettings(this.dir), randomBytes);
    try {
      return await work(store, masterKeys);
    } finally {
      await store.close();
    }
  }

  async auditedReleases() {
    const { count } = await this.withDatabase(({ reader }) =>
      reader
        .selectFrom('audit')
        .select(({ fn }) => fn.countAll().as('count'))
        .where('action', '=', 'pin.release')
        .executeTakeFirstOrThrow(),
    );
    return count;
  }

  /** Kills the server, so that only what it had committed counts, and has a new one verify the chain. */
  async checkAudit(server, releases) {
    // A profile is written only on the way out.
    server.process.child.kill(this.#shop.profile ? 'SIGTERM' : 'SIGKILL');
    await server.process.ended;
    assert.equal(
      await this.auditedReleases(),
      releases,
      'the audit trail must have a record of each release',
    );
    const checker = await this.serve('http');
    const verdict = await this.asOperator(checker, 'GET', '/audit/verify');
    assert.ok(verdict.ok, `the audit trail is broken: ${verdict.problem?.message}`);
    await checker.process.stop();
  }
}
