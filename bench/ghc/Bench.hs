{-# LANGUAGE BangPatterns, MonoLocalBinds #-}

-- | GHC's side of the benchmarks: the same inputs, checks and timing as src/cell.rs and
-- src/workloads. Arguments: WORKLOAD THREADS MILLISECONDS FAULT. Prints nanoseconds per operation.
module Main (main) where

import Control.Concurrent
import Control.Concurrent.STM
import Control.Exception (SomeException, throwIO, try)
import Control.Monad
import Data.Array (Array, listArray)
import Data.Array.Base (unsafeAt, unsafeRead, unsafeWrite)
import Data.Array.IO (IOUArray, getElems, newArray)
import Data.Bits
import Data.Word
import GHC.Clock (getMonotonicTimeNSec)
import System.Environment (getArgs)
import System.Exit (die)

data Job = Job {threads :: !Int, repeats :: !Int, fault :: !Int}

-- | Nanoseconds, and operations.
type Timing = (Word64, Int)

main :: IO ()
main = do
  arguments <- getArgs
  case arguments of
    [name, size, millis, planted] | Just run <- lookup name workloads ->
      time run (Job (read size) 1 (read planted)) (1e6 * read millis) >>= print
    _ -> die "usage: WORKLOAD THREADS MILLISECONDS FAULT"

workloads :: [(String, Job -> IO Timing)]
workloads =
  [ ("counter", counter),
    ("transfer", bank id (+) id 1024 0),
    ("sums", bank id (+) id 64 90),
    ("boxed", bank wide plusWide (\(Wide n _ _ _ _ _ _ _) -> n) 1024 0),
    ("write-many", writeMany),
    ("turn", turn (const forkIO)),
    ("turn-pinned", turn forkOn),
    ("queue", queue)
  ]

time :: (Job -> IO Timing) -> Job -> Double -> IO Double
time run job atLeast = do
  (nanos, operations) <- run job
  let elapsed = fromIntegral nanos
      growth = min 10 (1.2 * atLeast / elapsed)
  if elapsed >= atLeast
    then pure (elapsed / fromIntegral operations)
    else time run job {repeats = ceiling (fromIntegral (repeats job) * growth)} atLeast

ensure :: Bool -> String -> IO ()
ensure holds problem = unless holds (die ("wrong result: " ++ problem))

onThreads :: (Int -> IO () -> IO ThreadId) -> Int -> (Int -> IO a) -> IO (Word64, [a])
onThreads fork count work = do
  start <- getMonotonicTimeNSec
  boxes <- forM [0 .. count - 1] $ \index -> do
    box <- newEmptyMVar
    _ <- fork index (try (work index) >>= putMVar box)
    pure box
  results <- forM boxes (takeMVar >=> either (\e -> throwIO (e :: SomeException)) pure)
  end <- getMonotonicTimeNSec
  pure (end - start, results)

-- | A strict fold over 0 .. count - 1.
loop :: Monad m => Int -> a -> (a -> Int -> m a) -> m a
loop count start step = go 0 start
  where
    go !at !state
      | at == count = pure state
      | otherwise = step state at >>= go (at + 1)
{-# INLINE loop #-}

times :: Monad m => Int -> (Int -> m ()) -> m ()
times count step = loop count () (const step)
{-# INLINE times #-}

newVars :: Int -> a -> IO (Array Int (TVar a))
newVars count value = listArray (0, count - 1) <$> replicateM count (newTVarIO value)

counter :: Job -> IO Timing
counter job = do
  var <- newTVarIO (fault job)
  (elapsed, _) <- onThreads forkOn (threads job) $ \_ ->
    times (repeats job) $ \_ -> atomically (modifyTVar' var (+ 1))
  count <- readTVarIO var
  ensure (count == threads job * repeats job) "the counter is off"
  pure (elapsed, count)

data Wide = Wide !Int !Int !Int !Int !Int !Int !Int !Int deriving (Eq)

wide :: Int -> Wide
wide n = Wide n n n n n n n n

plusWide :: Int -> Wide -> Wide
plusWide n (Wide a b c d e f g h) =
  Wide (a + n) (b + n) (c + n) (d + n) (e + n) (f + n) (g + n) (h + n)

roll :: Word64 -> Word64
roll dice = dice * 6364136223846793005 + 1442695040888963407

below :: Int -> Word64 -> Int
below bound dice = fromIntegral (((dice `shiftR` 32) * fromIntegral bound) `shiftR` 32)

-- | One thread's transfers and sums. The number of accounts is a power of two.
script :: Int -> Int -> Job -> (Int -> Int -> IO ()) -> IO () -> Int -> IO ()
script accounts percentSums job transfer audit thread =
  void $ loop (repeats job) (fromIntegral thread) $ \dice _ -> do
    let kind = if percentSums > 0 then roll dice else dice
        first = roll kind
        second = roll first
        !from = below accounts first
        !to = (from + 1 + below (accounts - 1) second) .&. (accounts - 1)
    if below 100 kind < percentSums then kind <$ audit else second <$ transfer from to
{-# INLINE script #-}

bank :: Eq v => (Int -> v) -> (Int -> v -> v) -> (v -> Int) -> Int -> Int -> Job -> IO Timing
bank value plus number accounts percentSums = \job -> do
  vars <- newVars accounts (value (1000 + fault job))
  tornSums <- newTVarIO False
  let transfer from to = atomically $ do
        modifyTVar' (unsafeAt vars from) (plus (-1))
        modifyTVar' (unsafeAt vars to) (plus 1)
      audit = do
        total <- atomically $ loop accounts 0 $ \acc at -> (acc +) . number <$> readTVar (unsafeAt vars at)
        when (total /= 1000 * accounts) (atomically (writeTVar tornSums True))
  (elapsed, _) <- onThreads forkOn (threads job) (script accounts percentSums job transfer audit)
  readTVarIO tornSums >>= \torn -> ensure (not torn) "a sum is off"
  model <- newArray (0, accounts - 1) 1000 :: IO (IOUArray Int Int)
  let add at amount = unsafeRead model at >>= unsafeWrite model at . (+ amount)
  times (threads job) $ script accounts percentSums job (\from to -> add from (-1) >> add to 1) (pure ())
  expected <- getElems model
  found <- mapM readTVarIO (foldr (:) [] vars)
  ensure (found == map value expected) "a balance is off"
  pure (elapsed, threads job * repeats job)
{-# INLINE bank #-}

writeMany :: Job -> IO Timing
writeMany job = do
  let count = 10000
  vars <- newVars count 0
  (elapsed, _) <- onThreads forkOn (threads job) $ \thread ->
    times (repeats job) $ \done -> do
      let !stamp = (done + 1) * threads job + thread
      atomically (mapM_ (`writeTVar` stamp) vars)
  atomically (modifyTVar' (unsafeAt vars (count `div` 2)) (+ fault job))
  stamps@(stamp : _) <- mapM readTVarIO (foldr (:) [] vars)
  ensure (stamp `div` threads job == repeats job) "the last write is lost"
  ensure (all (== stamp) stamps) "two transactions' writes are mixed"
  pure (elapsed, threads job * repeats job * count)

turn :: (Int -> IO () -> IO ThreadId) -> Job -> IO Timing
turn fork job = do
  passes <- newTVarIO 0
  (elapsed, inTurn) <- onThreads fork 2 $ \player ->
    loop (repeats job) True $ \ok trip -> do
      found <- atomically $ do
        count <- readTVar passes
        check (count .&. 1 == player)
        writeTVar passes $! count + 1
        pure count
      pure (ok && found + fault job == 2 * trip + player)
  ensure (and inTurn) "a pass is out of turn"
  pure (elapsed, repeats job)

-- | The scheduler places these threads: it keeps those that wake each other together.
queue :: Job -> IO Timing
queue job = do
  items <- newTBQueueIO 64
  let producers = threads job `div` 2
      item producer done = (done + 1) * 8 + producer
      produce producer = times (repeats job) $ \done ->
        atomically (writeTBQueue items $! item producer done + fault job)
      consume = do
        latest <- newArray (0, 7) 0 :: IO (IOUArray Int Int)
        loop (repeats job) (0, True) $ \(!total, !inOrder) _ -> do
          next <- atomically (readTBQueue items)
          previous <- unsafeRead latest (next .&. 7)
          unsafeWrite latest (next .&. 7) next
          pure (total + next, inOrder && previous < next)
  (elapsed, results) <- onThreads (const forkIO) (threads job) $ \thread ->
    if thread < producers then (0, True) <$ produce thread else consume
  let expected = sum [item p done | p <- [0 .. producers - 1], done <- [0 .. repeats job - 1]]
  ensure (sum (map fst results) == expected) "the sum of the items is off"
  ensure (all snd results) "a producer's items came out of order"
  pure (elapsed, producers * repeats job)
