import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { SERVER } from '../../../src/server/domain/callers/caller.js';
import { softwareCard, templateText } from '../../support/api.js';
import { startReadyServer } from '../../support/server.js';
import { jsonLines, kbmctlFor, scratchFile } from '../../support/kbmctl.js';

async function setUp() {
  const server = await startReadyServer();
  return { server, ...kbmctlFor(server) };
}

const failure = (code, pattern) => ({ code, stdout: '', stderr: expect.stringMatching(pattern) });

describe('pivtoken', () => {
  it('adds a card from a file that Windows saved, and shows it without its PIN', async () => {
    const { server, out } = await setUp();
    const card = softwareCard({ model: 'a\u001b[2Jb' });
    const input = Buffer.from(
      `\ufeff${JSON.stringify(card.body, undefined, 2).replaceAll('\n', '\r\n')}`,
      'utf16le',
    );
    expect(await out('piv create -', { input })).toBe(`PIVToken created (${card.guid}).\n`);
    expect((await server.ok('GET', `${card.path}/pin`, { as: card.signer })).pin).toBe(card.pin);
    const shown = await out(`pivtoken get ${card.guid.toLowerCase()}`);
    expect(shown).toContain(`active:\n'${server.configuration.uuid}'\n---\n`);
    for (const unwanted of [card.pin, '\u001b']) expect(shown).not.toContain(unwanted);
  });

  it('names the field that is wrong', async () => {
    const { run } = await setUp();
    const input = JSON.stringify({ ...softwareCard().body, cn_uuid: 'node-7' });
    expect(await run('pivtoken add -', { input })).toMatchObject(
      failure(1, /error \(InvalidArgument\): .*cn_uuid/),
    );
  });

  it("removes a card only when told to, and restores it over another node's card", async () => {
    const { server, run, out } = await setUp();
    const [card, { cn_uuid: node }] = [await server.register(), await server.register()];
    expect(await run(`pivtoken rm ${card.guid}`)).toMatchObject(failure(1, /NotConfirmed.*\n.*--yes/));
    await out(['pivtoken', 'rm', '--yes', '--comment', 'a & b #1', card.guid]);
    expect(await run(`pivtoken get ${card.guid}`)).toMatchObject(failure(1, /ResourceNotFound/));
    const [entry] = jsonLines(await out(`pivtoken history -j ${card.guid}`));
    expect(entry.comment).toBe('a & b #1');
    expect(await run(`pivtoken restore -c ${node} ${card.guid}`)).toMatchObject(failure(1, node));
    expect(await out(`pivtoken restore -f -c ${node} ${card.guid} ${entry.created}`)).toContain(node);
    expect(await server.ok('GET', `${card.path}/pin`, { as: card.signer })).toMatchObject({
      pin: card.pin,
      cn_uuid: node,
    });
  });

  it('picks, sorts and filters', async () => {
    const { server, run, out } = await setUp();
    const cards = [];
    for (const serial of ['10', '9', '200']) cards.push(await server.register(softwareCard({ serial })));
    expect(await out('pivtokens ls -H -o serial,model -s -serial')).toBe('200  -\n10   -\n9    -\n');
    expect(await out(`piv ls -o SERIAL -c ${cards[2].cn_uuid} -c ${cards[1].cn_uuid}`)).toBe(
      'SERIAL\n9\n200\n',
    );
    expect(await run('piv ls -o pin')).toMatchObject(failure(2, /no field "pin"\nThe fields are: guid, /));
  });
});

describe('recovery', () => {
  it('knows a template however it was saved, and names its holders and nodes', async () => {
    const { server, out } = await setUp();
    const [card, { uuid }] = [await server.register(), server.configuration];
    const file = scratchFile(`\ufeff${templateText().replace(/^(.+)\n/gm, '> $1\r\n')}`);
    expect(await out(`recovery add ${file}`)).toBe(`Recovery configuration already exists (${uuid}).\n`);
    expect(await out(`recovery show ${uuid}`)).toMatch(
      new RegExp(`holders:\n'2 of 3: holder-1, holder-2, holder-3'\n---\nnodes:\n.*${card.cn_uuid}`),
    );
  });

  it('sends nothing for a file that is not a template', async () => {
    const { server, run } = await setUp();
    const result = await run(`recovery add -v ${server.operatorKeyFile}`);
    expect(result).toMatchObject(failure(1, /^kbmctl recovery add: error \(Damaged/));
    expect(result.stderr).not.toContain(readFileSync(server.operatorKeyFile, 'utf8').split('\n')[1]);
  });
});

describe('serials', () => {
  it('adds, lists and deletes ranges', async () => {
    const { out } = await setUp();
    await out(['serials', 'add', '-d', 'CN=Test CA', '100', '199']);
    const [denied] = jsonLines(await out(['serials', 'add', '-j', '--deny', '-d', 'CN=Test CA', '150']));
    expect(await out('serials list -H -o start,end,allow')).toBe('100  199  true\n150  150  false\n');
    await out(['serials', 'delete', '-f', '-d', 'cn=test ca', '100', '199']);
    await out(`serials delete -y ${denied.uuid}`);
    expect(await out('serials list -j')).toBe('');
    expect(await out(`serials delete ${denied.uuid}`)).toBe(
      'Nothing changed: that range was deleted already.\n',
    );
  });
});

describe('audit', () => {
  it('lists more than a page, filters, and finds an edited record', async () => {
    const { server, run, out } = await setUp();
    const card = await server.register();
    await server.services.ledger.change(SERVER, async (tx) => {
      for (let count = 0; count < 2100; count++) tx.record('test.fill', undefined, {});
    });
    const all = (await out('audit list -H -o sequence')).trimEnd().split('\n').map(Number);
    expect(all.length).toBeGreaterThan(2100);
    expect(all).toEqual(all.map((_, index) => index + 1));
    expect(await out('audit ls -H -o sequence --last 2')).toBe(`${all.slice(-2).join('\n')}\n`);
    const filter = `--since 1h --action card.create --subject ${card.guid.toLowerCase()}`;
    expect(await out(`audit list -H -o actor,address ${filter}`)).toBe(`card:${card.guid}  127.0.0.1\n`);

    const [, anchor] = /intact: \d+ records\.\nAnchor: (\S+)\n/.exec(await out('audit verify'));
    await server.services.ledger.change(SERVER, ({ db }) =>
      db.updateTable('audit').set({ actor: 'nobody' }).where('sequence', '=', 7).execute(),
    );
    expect(await run(`audit verify --anchor ${anchor}`)).toMatchObject(failure(1, /AuditBroken.*record 7/));
  });
});

describe('wrong usage', () => {
  it.each([
    ['pivtoken get 1234', /not a GUID/],
    ['audit list --since 2026-02-30', /not a time/],
    ['serials add -d CA 9 8', /ends before it starts/],
    ['pivtoken list', /no server was given/],
  ])('%s exits 2', async (args, pattern) => {
    expect(await kbmctlFor({ env: {} }).run(args)).toMatchObject(failure(2, pattern));
  });
});
