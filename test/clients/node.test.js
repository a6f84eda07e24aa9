// Drives a running federation with Google's Node.js client. "make test-clients" starts one.
import assert from 'node:assert/strict';
import {randomBytes} from 'node:crypto';
import {after, test} from 'node:test';
import {Bigtable} from '@google-cloud/bigtable';

assert.match(process.env.BIGTABLE_EMULATOR_HOST ?? '', /^127\.0\.0\.1:\d+$/, 'run this through "make test-clients"');

const connect = options => new Bigtable({projectId: 'p', metricsEnabled: false, ...options});
const bigtable = connect();
const instance = bigtable.instance('i');
after(() => bigtable.close());

const [INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, FAILED_PRECONDITION] = [3, 5, 6, 9];

async function createTable(id, options) {
  const [table] = await instance.createTable(id, {families: ['f', 'g'], splits: [Buffer.from('m')], ...options});
  return table;
}

async function keys(table, options) {
  const [rows] = await table.getRows(options);
  return rows.map(row => row.id);
}

async function values(table, key, options) {
  const [row] = await table.row(key).get(options);
  return Object.entries(row.data).flatMap(([family, columns]) =>
    Object.entries(columns).flatMap(([qualifier, cells]) => cells.map(cell => `${family}:${qualifier}=${cell.value}`)),
  );
}

test('tables and families', async () => {
  const table = await createTable('schema');
  await assert.rejects(createTable('schema'), {code: ALREADY_EXISTS});
  await table.createFamily('h', {rule: {versions: 2, age: {seconds: 3600}, union: true}});
  await table.family('f').setMetadata({rule: {versions: 1}});
  await table.family('g').delete();
  const [{columnFamilies}] = await table.getMetadata();
  assert.deepEqual(Object.keys(columnFamilies).sort(), ['f', 'h']);
  assert.equal(columnFamilies.f.gcRule.maxNumVersions, 1);
  assert.equal(columnFamilies.h.gcRule.union.rules.length, 2);
  assert.deepEqual(await table.waitForReplication(), [true]);
  assert.ok((await instance.getTables())[0].some(listed => listed.id === 'schema'));
  await table.delete();
  assert.deepEqual(await table.exists(), [false]);
});

test('writes, filters and deletes', async () => {
  const table = await createTable('rows');
  const at = (value, millis) => ({value, timestamp: new Date(millis)});
  await table.insert(['a', 'b', 'n', 'z'].map(key => ({key, data: {f: {q: at(`${key}1`, 1)}, g: {q: at('other', 1)}}})));
  await table.row('b').save({f: {q: at('b2', 2)}});
  assert.deepEqual(await values(table, 'b'), ['f:q=b2', 'f:q=b1', 'g:q=other']);
  assert.deepEqual(await values(table, 'b', {filter: [{family: 'f'}, {column: {cellLimit: 1}}]}), ['f:q=b2']);
  assert.deepEqual(await keys(table, {start: 'b', end: 'n'}), ['b', 'n']);
  assert.deepEqual(await keys(table, {keys: ['z', 'a', 'absent', 'a'], limit: 5}), ['a', 'z']);
  assert.deepEqual(await keys(table, {filter: {interleave: [[{value: /a./}], [{row: 'z'}]]}}), ['a', 'z']);
  await table.row('b').deleteCells(['f:q']);
  await table.row('n').delete();
  await table.deleteRows('z');
  assert.deepEqual(await keys(table), ['a', 'b']);
  assert.deepEqual(await values(table, 'b'), ['g:q=other']);
  await table.truncate();
  assert.deepEqual(await keys(table), []);
});

test('errors', async () => {
  const table = await createTable('errors');
  const entries = [{key: 'good', data: {f: {q: 'v'}}}, {key: 'bad', data: {absent: {q: 'v'}}}];
  await assert.rejects(table.insert(entries), error => {
    assert.deepEqual(error.errors.map(failure => [failure.entry.key, failure.code]), [['bad', NOT_FOUND]]);
    return true;
  });
  assert.deepEqual(await keys(table), ['good']);
  await assert.rejects(table.getRows({filter: {row: '('}}), {code: INVALID_ARGUMENT});
  await assert.rejects(table.row('good').increment('f:q'), {code: FAILED_PRECONDITION});
  await assert.rejects(instance.table('absent').getRows(), {code: NOT_FOUND});
});

test('conditional writes', async () => {
  const table = await createTable('conditions');
  await Promise.all(Array.from({length: 50}, () => table.row('counter').increment('f:n', 2)));
  assert.equal((await table.row('counter').increment('f:n', -1))[0], 99);
  await table.row('r').createRules([{column: 'f:q', append: 'ab'}, {column: 'f:q', append: 'c'}]);
  const mark = value => [{method: 'insert', data: {g: {[value]: value}}}];
  const [matched] = await table.row('r').filter({value: 'abc'}, {onMatch: mark('yes'), onNoMatch: mark('no')});
  assert.equal(matched, true);
  assert.deepEqual(await values(table, 'r'), ['f:q=abc', 'g:yes=yes']);
});

test('a table that overflows and splits, and a large cell', async () => {
  const table = await createTable('large');
  const written = Array.from({length: 3000}, (_, i) => ({key: `row${String(i).padStart(4, '0')}`, data: {f: {q: randomBytes(3000)}}}));
  written.push({key: 'zz', data: {f: {q: randomBytes(10 << 20)}}});
  for (let from = 0; from < written.length; from += 500) {
    await table.insert(written.slice(from, from + 500));
  }
  let count = 0;
  for await (const row of table.createReadStream({decode: false})) {
    const {key, data} = written[count++];
    assert.equal(String(row.id), key);
    assert.ok(row.data.f.q[0].value.equals(data.f.q), `row ${key} differs`);
  }
  assert.equal(count, written.length);
  const [samples] = await table.sampleRowKeys();
  assert.equal(samples.at(-1).key.length, 0);
  assert.ok(Number(samples.at(-1).offset) > 0);
});

test('backups', async () => {
  const table = await createTable('source');
  await table.insert({key: 'kept', data: {f: {q: 'v'}}});
  const inDays = days => new Date(Date.now() + days * 86400e3);
  const [backup, creating] = await table.createBackup('nightly', {expireTime: inDays(1)});
  await creating.promise();
  await table.delete();
  await backup.setMetadata({expireTime: inDays(2)});
  assert.deepEqual((await instance.getBackups())[0].map(listed => listed.id), ['nightly']);
  const [restored, restoring] = await backup.restore('restored');
  await restoring.promise();
  await backup.delete();
  assert.deepEqual(await values(restored, 'kept'), ['f:q=v']);
});

test('app profiles', async t => {
  await createTable('profiled');
  await instance.createAppProfile('anywhere', {routing: 'any'});
  const client = connect({appProfileId: 'anywhere'});
  t.after(() => client.close());
  const table = client.instance('i').table('profiled');
  await table.insert({key: 'r', data: {f: {q: 'v'}}});
  assert.deepEqual(await keys(table), ['r']);
  await assert.rejects(table.row('r').increment('f:n'), {code: FAILED_PRECONDITION});
  assert.deepEqual((await instance.getAppProfiles())[0].map(profile => profile.id), ['anywhere', 'default', 'eventual']);
});
